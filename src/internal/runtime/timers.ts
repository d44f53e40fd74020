import type * as Clock from "effect/Clock"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type * as Fiber from "effect/Fiber"
import { Heap, type Ranked } from "../heap.js"
import { type Fork, stop } from "./fork.js"

/** Its rank is the time when it is due. */
export interface Timer extends Ranked {
  readonly action: () => void
}

// Effect's live clock never wakes from a longer sleep.
const MAX_SLEEP_MILLIS = 2 ** 31 - 1

/** All of a queue's timeouts on one sleeping fiber: `Effect.timeout` for each attempt halved the throughput. */
export class Timers {
  private readonly heap = new Heap<Timer>()
  private sleeper: Fiber.RuntimeFiber<void> | undefined
  private wakeAt = Infinity
  private tidying = false

  constructor(
    private readonly clock: Clock.Clock,
    private readonly fork: Fork
  ) {}

  now(): number {
    return this.clock.unsafeCurrentTimeMillis()
  }

  at(dueAt: number, action: () => void): Timer | undefined {
    if (dueAt === Infinity) return undefined
    const timer = { rank: dueAt, heapIndex: -1, action }
    this.heap.add(timer)
    if (dueAt < this.wakeAt) this.sleepUntil(dueAt)
    return timer
  }

  cancel(timer: Timer | undefined): void {
    if (timer === undefined || !this.heap.remove(timer) || this.heap.size > 0 || this.tidying) return
    // A sleeper keeps the process alive, but the next request of a loop can still use it.
    this.tidying = true
    setImmediate(() => {
      this.tidying = false
      if (this.heap.size === 0) this.close()
    })
  }

  close(): void {
    stop(this.sleeper)
    this.sleeper = undefined
    this.wakeAt = Infinity
  }

  private sleepUntil(wakeAt: number): void {
    stop(this.sleeper)
    this.wakeAt = wakeAt
    const millis = Math.min(wakeAt - this.now(), MAX_SLEEP_MILLIS)
    const sleep = millis > 0 ? this.clock.sleep(Duration.millis(Math.ceil(millis))) : Effect.yieldNow()
    this.sleeper = this.fork(Effect.map(sleep, () => this.fire()))
  }

  private fire(): void {
    this.sleeper = undefined
    // Timers that the actions add are left to the line below the loop.
    this.wakeAt = -Infinity
    const now = this.now()
    while ((this.heap.first?.rank ?? Infinity) <= now) this.heap.pop()?.action()
    this.wakeAt = Infinity
    if (this.heap.first !== undefined) this.sleepUntil(this.heap.first.rank)
  }
}
