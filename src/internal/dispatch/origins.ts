/** What the scheduler keeps for each origin: its lane, its slots, the user's rate, and the gate's rate limits. */
import type { Timers } from "../concurrency/timers.js"
import * as Limits from "../rateLimit/limits.js"
import type { OriginLimits } from "../request/settings.js"
import type { Job } from "./job.js"
import { type Lane, makeLane } from "./lanes.js"
import { makeUsage, type Slots, type Usage } from "./slots.js"

/** The most rate limits that are remembered while they are not in use. */
const MAX_IDLE_RATE_LIMITS = 10_000

const MIN_SWEEP_SIZE = 64

export interface Origin {
  readonly lane: Lane<Job>
  readonly usage: Usage
  /** When the jobs started that the user's rate still counts, oldest first. */
  readonly starts: Array<number>
  readonly limits: Limits.Limits
  /** Until then the fleet has used up the user's rate. */
  fleetSpentUntil: number
}

export const makeOrigins = ({ rate }: OriginLimits, root: Lane<Job>, slots: Slots, timers: Timers) => {
  const origins = new Map<string, Origin>()
  /** The number of origins and rate limits. When it has doubled, the idle ones are forgotten. */
  let size = 0
  let sweepAtSize = MIN_SWEEP_SIZE

  const opensAt = ({ fleetSpentUntil, starts, usage }: Origin, rank: number): number => {
    if (slots.isOriginFull(usage, rank)) return Infinity
    if (rate === undefined) return 0
    const oldestCounted = starts.at(-rate.limit) ?? -Infinity
    return Math.max(oldestCounted + rate.intervalMillis, fleetSpentUntil)
  }

  /** Forgets what is idle, but no origin while the user's rate still counts its last request. */
  const sweep = (): void => {
    const now = timers.now()
    const rateCountsFrom = now - (rate?.intervalMillis ?? 0)
    let idleRateLimits = 0
    size = 0
    for (const [name, { lane, limits, starts, usage }] of [...origins].reverse()) {
      for (const limit of [...limits.byName.values()].reverse()) {
        if (Limits.isInUse(limit)) continue
        if (Limits.isWorthKeeping(limit, now) && idleRateLimits < MAX_IDLE_RATE_LIMITS) idleRateLimits++
        else Limits.drop(limits, limit)
      }
      const isIdle = usage.active === 0 && lane.waiting.size === 0 && limits.byName.size === 0
      const isCounted = (starts.at(-1) ?? -Infinity) > rateCountsFrom
      if (isIdle && !isCounted) origins.delete(name)
      else size += 1 + limits.byName.size
    }
    sweepAtSize = Math.max(MIN_SWEEP_SIZE, 2 * size)
  }

  const grow = (): void => {
    size++
  }

  const originOf = ({ key }: Job): Origin => {
    const known = origins.get(key.origin)
    if (known !== undefined) return known
    const lane = makeLane<Job>(
      root,
      (rank) => opensAt(origin, rank),
      (rank) => slots.penaltyOf(origin.usage, rank)
    )
    const limits = Limits.makeLimits(lane, grow)
    const origin: Origin = { lane, usage: makeUsage(), starts: [], limits, fleetSpentUntil: 0 }
    origins.set(key.origin, origin)
    grow()
    return origin
  }

  /** Counts a job against the user's rate. */
  const countStart = ({ starts }: Origin, startedAt: number): void => {
    if (rate === undefined) return
    starts.push(startedAt)
    if (starts.length > 2 * rate.limit) starts.splice(0, rate.limit)
  }

  /** Undoes `countStart`, for a job that was not sent after all. */
  const uncountStart = ({ starts }: Origin, startedAt: number): void => {
    const index = starts.lastIndexOf(startedAt)
    if (index >= 0) starts.splice(index, 1)
  }

  const sweepIfDue = (): void => {
    if (size >= sweepAtSize) sweep()
  }

  return { originOf, countStart, uncountStart, sweepIfDue, limitsOf: (name: string) => origins.get(name)?.limits }
}
