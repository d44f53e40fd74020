/** A rate limit that is being learned: its limiter, the lane in which its jobs wait, and the notices of its changes. */
import * as Duration from "effect/Duration"
import { hasRetryAfter } from "../http/rateLimit.js"
import * as Limiter from "./limiter.js"
import type { Hold } from "./holds.js"
import type { Job } from "../dispatch/job.js"
import { type Lane, makeLane } from "../dispatch/lanes.js"

export interface RateLimit {
  /** The identity that it is for, and the route if that has been split off. */
  readonly key: string
  /** When its route was split off. Undefined if it is for all the other routes. */
  readonly splitAt: number | undefined
  readonly lane: Lane<Job>
  limiter: Limiter.Limiter
  hold: Hold | undefined
  /** The route whose refusals caused the last slowdowns, and how many in a row while other routes got through. */
  suspect: { readonly pattern: string; slowdowns: number; othersGotThrough: boolean } | undefined
  /** No job in the lane has a lower `maxRetryAfter`. */
  leastMaxWaitMillis: number
  /** What has been announced: the end of a hold, the start of a time of probing, and the rate. */
  readonly announced: { until: number; probingSince: number; perSecond: number }
}

/** The exchange that waits for a nested request is in flight and cannot end first, so it must not count against it. */
const opensAt = ({ limiter }: RateLimit, rank: number): number =>
  Limiter.opensAt(rank < 0 ? { ...limiter, inFlight: 0 } : limiter)

export const makeRateLimit = (
  key: string,
  splitAt: number | undefined,
  parent: Lane<Job>,
  limiter: Limiter.Limiter
): RateLimit => {
  const rateLimit: RateLimit = {
    key,
    splitAt,
    lane: makeLane<Job>(parent, (rank) => opensAt(rateLimit, rank)),
    limiter,
    hold: undefined,
    suspect: undefined,
    leastMaxWaitMillis: Infinity,
    announced: { until: 0, probingSince: -1, perSecond: Infinity }
  }
  return rateLimit
}

export const isInUse = ({ hold, lane, limiter }: RateLimit): boolean =>
  limiter.inFlight > 0 || lane.waiting.size > 0 || hold?.scout !== undefined

export const isWorthKeeping = ({ limiter }: RateLimit, now: number): boolean =>
  Limiter.hasLearned(limiter) && !Limiter.isExpired(limiter, now)

/** The waiting jobs, most urgent first. */
export const jobsOf = ({ lane }: RateLimit): Array<Job> =>
  lane.waiting
    .values()
    .filter((it) => "hop" in it)
    .sort((a, b) => a.rank - b.rank)

/** The next moment at which an origin that holds these jobs is tried. Undefined if they only wait for their turn. */
export const heldUntilOf = ({ limiter }: RateLimit, now: number): number | undefined => {
  const { nextAt, state } = limiter
  const closedUntil = Limiter.closedUntil(limiter)
  if (closedUntil > now) return closedUntil
  return state._tag === "Limited" && state.failingMillis > 0 ? Math.max(nextAt, now) : undefined
}

/** Says once why jobs have to wait, through a job that does. */
export const announceWait = ({ announced, hold, limiter }: RateLimit, job: Job, now: number): void => {
  const { budget, heldUntil, state } = limiter
  const { origin } = job.hop
  const until = Limiter.closedUntil(limiter)
  // The wait for one more unit of a quota that refills is a pace, and no hold.
  const isHeld = until > now && (until === heldUntil || until === budget?.resetsAt)
  if (isHeld && now >= announced.until) {
    announced.until = until
    const refusal = hold?.refusal?.message
    const isRetryAfter = until === heldUntil && (refusal === undefined || hasRetryAfter(refusal.headers))
    const reason = isRetryAfter ? "Retry-After" : "quota"
    job.notify({ _tag: "Held", origin, reason, pause: Duration.millis(until - now) })
  }

  if (state._tag === "Sending" || state.since === announced.probingSince) return
  if (state._tag === "Limited" && (heldUntil > state.since || !Limiter.isBlocked(limiter))) return
  announced.probingSince = state.since
  job.notify({ _tag: "Held", origin, reason: state._tag === "Down" ? "outage" : "quota" })
}

/** The rate rises with every request, so only a new measurement or a doubling is news. */
export const announceRate = ({ announced, limiter }: RateLimit, before: Limiter.Limiter, job: Job): void => {
  const perSecond = Limiter.perSecond(limiter)
  const isNews = limiter.rate !== before.rate || perSecond >= 2 * announced.perSecond
  if (!isNews || perSecond === announced.perSecond) return
  announced.perSecond = perSecond
  job.notify({ _tag: "Paced", origin: job.hop.origin, perSecond })
}
