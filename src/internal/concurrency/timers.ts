/**
 * A queue's clock, and all its timeouts on one sleeping fiber.
 *
 * This is a short cut: `Effect.timeout` for each attempt costs about 100 µs on Effect 3, as much as the rest of a request.
 */
import type * as Clock from "effect/Clock"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import { Heap, type Ranked } from "../collections/heap.js"
import * as Fx from "../effect/index.js"
import { onNextTurn } from "../host/realTimers.js"
import type { Fork } from "./fork.js"

/** Its rank is the elapsed time at which it is due. */
export interface Timer extends Ranked {
  readonly action: () => void
}

// Effect's live clock never wakes from a longer sleep.
const MAX_SLEEP_MILLIS = 2 ** 31 - 1

// A real timer fires a millisecond early at most. One that fires earlier than this is a test's fake.
const MAX_EARLY_MILLIS = 5

/** Gives the whole milliseconds that have passed since it was made, whatever the wall clock does. */
export const makeStopwatch = (clock: Clock.Clock): (() => number) => {
  const startedAt = Fx.monotonicNanosOf(clock)
  return () => Number((Fx.monotonicNanosOf(clock) - startedAt) / 1_000_000n)
}

export const makeTimers = (clock: Clock.Clock, fork: Fork) => {
  const timers = new Heap<Timer>()
  const stopwatch = makeStopwatch(clock)
  /** The time that fake timers have jumped over, and the stopwatch has not seen. */
  let skippedMillis = 0
  let sleeper: Fx.Fiber<void> | undefined
  let wakeAt = Infinity
  let isFiring = false
  let isIdleCheckDue = false

  const now = (): number => stopwatch() + skippedMillis

  const stopSleeper = (): void => {
    Fx.stop(sleeper)
    sleeper = undefined
    wakeAt = Infinity
  }

  const sleepUntil = (dueAt: number): void => {
    stopSleeper()
    const startedAt = now()
    const millis = Math.ceil(Math.min(dueAt - startedAt, MAX_SLEEP_MILLIS))
    const sleep = millis > 0 ? clock.sleep(Duration.millis(millis)) : Fx.yieldNow
    wakeAt = dueAt
    sleeper = fork(Effect.map(sleep, () => fireDueTimers(startedAt + millis)))
  }

  const fireDueTimers = (expectedAt: number): void => {
    const earlyMillis = expectedAt - now()
    if (earlyMillis > MAX_EARLY_MILLIS) skippedMillis += earlyMillis

    const firedAt = now()
    isFiring = true
    while ((timers.first?.rank ?? Infinity) <= firedAt) timers.pop()?.action()
    isFiring = false

    if (timers.first === undefined) stopSleeper()
    else sleepUntil(timers.first.rank)
  }

  const at = (dueAt: number, action: () => void): Timer | undefined => {
    if (dueAt === Infinity) return undefined
    const timer = { rank: dueAt, heapIndex: -1, action }
    timers.add(timer)
    if (dueAt < wakeAt && !isFiring) sleepUntil(dueAt)
    return timer
  }

  const after = (millis: number, action: () => void): Timer | undefined => at(now() + millis, action)

  const cancel = (timer: Timer | undefined): void => {
    if (timer === undefined || !timers.remove(timer) || timers.size > 0 || isIdleCheckDue) return
    // A sleeper keeps the process alive, so it has to stop. It is given one turn, in case another request follows.
    // That turn is a real one, or a sleeper on fake timers would outlive them and never wake.
    isIdleCheckDue = true
    onNextTurn(() => {
      isIdleCheckDue = false
      if (timers.size === 0) stopSleeper()
    })
  }

  const sleep = (millis: number): Effect.Effect<void> => {
    if (millis <= 0) return Effect.void
    return Fx.callback((resume) => {
      const timer = after(millis, () => resume(Effect.void))
      return () => cancel(timer)
    })
  }

  return {
    /** Elapsed milliseconds. Every timeout, pause, deadline and rate is measured in these. */
    now,
    /** Epoch milliseconds, which may jump or stand still. They are only for HTTP dates, stored entries and reports. */
    wallTime: (): number => Fx.millisOf(clock),
    at,
    after,
    cancel,
    sleep,
    close: stopSleeper
  }
}

export type Timers = ReturnType<typeof makeTimers>
