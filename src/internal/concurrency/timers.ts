import type * as Clock from "effect/Clock"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import { Heap, type Ranked } from "../collections/heap.js"
import * as Fx from "../effect/index.js"
import type { Fork } from "./fork.js"

/** Its rank is the time when it is due. */
export interface Timer extends Ranked {
  readonly action: () => void
}

// Effect's live clock never wakes from a longer sleep.
const MAX_SLEEP_MILLIS = 2 ** 31 - 1

/** All of a queue's timeouts on one sleeping fiber: `Effect.timeout` for each attempt halved the throughput. */
export const makeTimers = (clock: Clock.Clock, fork: Fork) => {
  const heap = new Heap<Timer>()
  let sleeper: Fx.Fiber<void> | undefined
  let wakeAt = Infinity
  let tidying = false

  const now = (): number => Fx.millisOf(clock)

  const close = (): void => {
    Fx.stop(sleeper)
    sleeper = undefined
    wakeAt = Infinity
  }

  const sleepUntil = (dueAt: number) => {
    Fx.stop(sleeper)
    wakeAt = dueAt
    const millis = Math.min(dueAt - now(), MAX_SLEEP_MILLIS)
    sleeper = fork(Effect.map(millis > 0 ? clock.sleep(Duration.millis(Math.ceil(millis))) : Fx.yieldNow, fire))
  }

  const fire = () => {
    sleeper = undefined
    // Timers that the actions add are left to the line below the loop.
    wakeAt = -Infinity
    const firedAt = now()
    while ((heap.first?.rank ?? Infinity) <= firedAt) heap.pop()?.action()
    wakeAt = Infinity
    if (heap.first !== undefined) sleepUntil(heap.first.rank)
  }

  const at = (dueAt: number, action: () => void): Timer | undefined => {
    if (dueAt === Infinity) return undefined
    const timer = { rank: dueAt, heapIndex: -1, action }
    heap.add(timer)
    if (dueAt < wakeAt) sleepUntil(dueAt)
    return timer
  }

  const cancel = (timer: Timer | undefined): void => {
    if (timer === undefined || !heap.remove(timer) || heap.size > 0 || tidying) return
    // A sleeper keeps the process alive, but the next request of a loop can still use it.
    tidying = true
    setImmediate(() => {
      tidying = false
      if (heap.size === 0) close()
    })
  }

  return { now, at, cancel, close }
}

export type Timers = ReturnType<typeof makeTimers>
