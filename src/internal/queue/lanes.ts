import { Heap, type Ranked } from "../heap.js"
import type { OriginLimits } from "../request/settings.js"
import type { Timer, Timers } from "../runtime/timers.js"

/** Something that waits its turn at an origin. A lower rank goes first. */
export interface Waiting extends Ranked {
  readonly origin: string
}

/** One origin's line. Its rank is that of its first item. */
class Lane<T extends Waiting> implements Ranked {
  rank = 0
  heapIndex = -1
  readonly waiting = new Heap<T>()
  active = 0
  /** When the last `rate.limit` items started, as a ring whose oldest is at `started % limit`. */
  readonly startedAt: Array<number> = []
  started = 0
  throttle: Timer | undefined
}

/** Decides what goes out next: the lowest rank among the origins that are under their limits. */
export class Lanes<T extends Waiting> {
  private readonly lanes = new Map<string, Lane<T>>()
  private readonly open = new Heap<Lane<T>>()
  private sweepAt = 64

  constructor(
    private readonly limits: OriginLimits,
    private readonly timers: Timers,
    /** Called when a rate limit lets an origin go on. */
    private readonly onOpen: () => void
  ) {}

  add(item: T): void {
    let lane = this.lanes.get(item.origin)
    if (lane === undefined) {
      if (this.lanes.size >= this.sweepAt) this.sweep()
      this.lanes.set(item.origin, (lane = new Lane()))
    }
    lane.waiting.add(item)
    this.update(lane)
  }

  /** False if the item was not waiting. */
  remove(item: T): boolean {
    const lane = this.lanes.get(item.origin)
    if (lane?.waiting.remove(item) !== true) return false
    this.update(lane)
    return true
  }

  /** The next item, which counts against its origin until it is released. */
  take(): T | undefined {
    const lane = this.open.first
    if (lane === undefined) return undefined
    const item = lane.waiting.pop()
    lane.active++
    if (this.limits.rate) lane.startedAt[lane.started++ % this.limits.rate.limit] = this.timers.now()
    this.update(lane)
    return item
  }

  release(item: T): void {
    const lane = this.lanes.get(item.origin)
    if (lane === undefined) return
    lane.active--
    this.update(lane)
  }

  /** The one place where a lane opens or closes. */
  private update(lane: Lane<T>): void {
    this.open.remove(lane)
    const first = lane.waiting.first
    if (first === undefined) {
      this.timers.cancel(lane.throttle)
      lane.throttle = undefined
    } else if (lane.active < this.limits.concurrency && !this.throttles(lane)) {
      lane.rank = first.rank
      this.open.add(lane)
    }
  }

  private throttles(lane: Lane<T>): boolean {
    const { rate } = this.limits
    if (rate === undefined) return false
    const allowedAt = (lane.startedAt[lane.started % rate.limit] ?? -Infinity) + rate.intervalMillis
    if (allowedAt <= this.timers.now()) return false
    lane.throttle ??= this.timers.at(allowedAt, () => {
      lane.throttle = undefined
      this.update(lane)
      this.onOpen()
    })
    return true
  }

  /** Forgets idle origins, but not while a rate limit still counts their last request. */
  private sweep(): void {
    const { rate } = this.limits
    const now = this.timers.now()
    for (const [origin, lane] of this.lanes) {
      const countsUntil = rate
        ? (lane.startedAt[(lane.started - 1) % rate.limit] ?? -Infinity) + rate.intervalMillis
        : now
      if (lane.active === 0 && lane.waiting.size === 0 && countsUntil <= now) this.lanes.delete(origin)
    }
    this.sweepAt = Math.max(64, 2 * this.lanes.size)
  }
}
