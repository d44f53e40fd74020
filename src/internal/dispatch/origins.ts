/** What the scheduler keeps for each origin: its lane, its load, the user's rate, and its learned rate limits. */
import type { Timers } from "../concurrency/timers.js"
import type { OriginLimits } from "../request/settings.js"
import type { Job } from "./job.js"
import { type Lane, makeLane } from "./lanes.js"
import * as RateLimits from "./rateLimits.js"
import { type Load, makeLoad, type Slots } from "./slots.js"

/** The most rate limits that are remembered while they are not in use. */
const MAX_IDLE_RATE_LIMITS = 10_000

const MIN_SWEEP_SIZE = 64

export interface Origin {
  readonly lane: Lane<Job>
  readonly load: Load
  /** When the jobs started that the user's rate still counts, oldest first. */
  readonly starts: Array<number>
  /** By identity. */
  readonly rateLimits: Map<string, RateLimits.Track>
  /** Until then the fleet has used up the user's rate. */
  fleetSpentUntil: number
}

export const makeOrigins = ({ adaptive, rate }: OriginLimits, root: Lane<Job>, slots: Slots, timers: Timers) => {
  const origins = new Map<string, Origin>()
  /** The number of origins and rate limits. When it has doubled, the idle ones are forgotten. */
  let size = 0
  let sweepAtSize = MIN_SWEEP_SIZE

  const opensAt = ({ fleetSpentUntil, load, starts }: Origin, rank: number): number => {
    if (slots.isOriginFull(load, rank)) return Infinity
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
    for (const [name, { lane, load, rateLimits, starts }] of [...origins].reverse()) {
      for (const [identity, rateLimit] of [...rateLimits].reverse()) {
        const worth = RateLimits.worthOf(rateLimit, now)
        if (worth === "learned") idleRateLimits++
        const isSurplus = worth === "learned" && idleRateLimits > MAX_IDLE_RATE_LIMITS
        if (worth === "none" || isSurplus) rateLimits.delete(identity)
      }
      const isIdle = load.active === 0 && lane.waiting.size === 0 && rateLimits.size === 0
      const isCounted = (starts.at(-1) ?? -Infinity) > rateCountsFrom
      if (isIdle && !isCounted) origins.delete(name)
      else size += 1 + rateLimits.size
    }
    sweepAtSize = Math.max(MIN_SWEEP_SIZE, 2 * size)
  }

  const originOf = ({ hop }: Job): Origin => {
    const known = origins.get(hop.origin)
    if (known !== undefined) return known
    const lane = makeLane<Job>(
      root,
      (rank) => opensAt(origin, rank),
      (rank) => slots.penaltyOf(origin.load, rank)
    )
    const origin: Origin = { lane, load: makeLoad(), starts: [], rateLimits: new Map(), fleetSpentUntil: 0 }
    origins.set(hop.origin, origin)
    size++
    return origin
  }

  const rateLimitOf = ({ lane, rateLimits }: Origin, job: Job): RateLimits.Track | undefined => {
    if (!adaptive) return undefined
    const identity = RateLimits.identityOf(job.hop)
    const known = rateLimits.get(identity)
    if (known !== undefined) return known
    const rateLimit = RateLimits.makeTrack(lane, timers.now())
    rateLimits.set(identity, rateLimit)
    size++
    return rateLimit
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

  return { originOf, rateLimitOf, countStart, uncountStart, sweepIfDue }
}
