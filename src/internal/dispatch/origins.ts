/** What the scheduler keeps for each origin: its lane, its load, the user's rate, and its learned rate limits. */
import type { Timers } from "../concurrency/timers.js"
import * as Limiter from "../rateLimit/limiter.js"
import { foldersOf } from "../rateLimit/route.js"
import type { OriginLimits } from "../request/settings.js"
import { routeOfJob } from "../rateLimit/holds.js"
import * as Identities from "../rateLimit/identities.js"
import type { Job } from "./job.js"
import { type Lane, makeLane } from "./lanes.js"
import { isInUse, isWorthKeeping, makeRateLimit, type RateLimit } from "../rateLimit/rateLimits.js"
import { type Load, makeLoad, type Slots } from "./slots.js"

/** The most rate limits that are remembered while they are not in use. */
const MAX_IDLE_RATE_LIMITS = 10_000

const MAX_SPLIT_ROUTES = 1024

const MIN_SWEEP_SIZE = 64

export interface Origin {
  readonly lane: Lane<Job>
  readonly load: Load
  /** When the jobs started that the user's rate still counts, oldest first. */
  readonly starts: Array<number>
  /** One for each identity, and one for each route that has been split off. */
  readonly rateLimits: Map<string, RateLimit>
  splitRoutes: number
  readonly credentials: Identities.Histories
  /** Until then the fleet has used up the user's rate. */
  fleetSpentUntil: number
}

/** An attempt, with the rate limit that has counted it. */
export interface Counted extends Limiter.Attempt {
  readonly job: Job
  readonly origin: Origin
  readonly rateLimit: RateLimit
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
    for (const [name, origin] of [...origins].reverse()) {
      const { lane, load, rateLimits, starts } = origin
      for (const rateLimit of [...rateLimits.values()].reverse()) {
        if (isInUse(rateLimit)) continue
        if (isWorthKeeping(rateLimit, now) && idleRateLimits < MAX_IDLE_RATE_LIMITS) idleRateLimits++
        else dropRateLimit(origin, rateLimit)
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
    const origin: Origin = {
      lane,
      load: makeLoad(),
      starts: [],
      rateLimits: new Map(),
      splitRoutes: 0,
      credentials: new Map(),
      fleetSpentUntil: 0
    }
    origins.set(hop.origin, origin)
    size++
    return origin
  }

  const identify = ({ credentials }: Origin, job: Job, isNewRequest: boolean): void => {
    if (!adaptive) return
    job.identity = Identities.identify(credentials, job.hop, isNewRequest)
    job.route = undefined
  }

  const addRateLimit = (
    origin: Origin,
    key: string,
    splitAt: number | undefined,
    limiter: Limiter.Limiter
  ): RateLimit => {
    const rateLimit = makeRateLimit(key, splitAt, origin.lane, limiter)
    origin.rateLimits.set(key, rateLimit)
    if (splitAt !== undefined) origin.splitRoutes++
    size++
    return rateLimit
  }

  const dropRateLimit = (origin: Origin, { key, splitAt }: RateLimit): void => {
    origin.rateLimits.delete(key)
    if (splitAt !== undefined) origin.splitRoutes--
  }

  /** That of the narrowest route that has been split off. One that has been idle for long goes back to sharing. */
  const ownRateLimitOf = (origin: Origin, job: Job): RateLimit | undefined => {
    const { pattern, resource } = routeOfJob(job)
    for (const route of [resource, pattern, ...foldersOf(pattern).reverse()]) {
      const own = origin.rateLimits.get(job.identity.key + route)
      if (own === undefined) continue
      if (isInUse(own) || !Limiter.isExpired(own.limiter, timers.now())) return own
      dropRateLimit(origin, own)
    }
    return undefined
  }

  /** That of the job's route if it has been split off, and otherwise that of its identity. */
  const rateLimitOf = (origin: Origin, job: Job): RateLimit | undefined => {
    if (!adaptive) return undefined
    const { key } = job.identity
    const own = origin.splitRoutes === 0 ? undefined : ownRateLimitOf(origin, job)
    return own ?? origin.rateLimits.get(key) ?? addRateLimit(origin, key, undefined, Limiter.initial(timers.now()))
  }

  /** Gives a route a rate limit of its own, unless it has one. */
  const splitOff = (origin: Origin, { key }: Identities.Identity, route: string, limiter: Limiter.Limiter) =>
    origin.rateLimits.has(key + route) ? undefined : addRateLimit(origin, key + route, timers.now(), limiter)

  const canSplit = ({ splitRoutes }: Origin): boolean => splitRoutes < MAX_SPLIT_ROUTES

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

  return { originOf, identify, rateLimitOf, canSplit, splitOff, dropRateLimit, countStart, uncountStart, sweepIfDue }
}

export type Origins = ReturnType<typeof makeOrigins>
