/** Keeps each origin's pace for each identity, tells of its changes, and holds that identity's jobs in a lane. */
import * as Duration from "effect/Duration"
import * as Exit from "effect/Exit"
import * as Fx from "../effect/index.js"
import { credentialsOf } from "../http/sharing.js"
import * as Pace from "../rateLimit/pace.js"
import { down, type Report, reportOf, unknown } from "../rateLimit/report.js"
import type { Hop } from "../request/hop.js"
import { TransportError } from "../stack/exchange.js"
import type { Job, Outcome, Verdict } from "./job.js"
import { type Lane, makeLane } from "./lanes.js"

export interface Track {
  pace: Pace.Pace
  readonly lane: Lane<Job>
  /** No job in the lane has a lower `maxRetryAfter`. */
  patienceMillis: number
  /** What has last been told. */
  toldUntil: number
  toldRate: number
}

export const identityOf = ({ plan: { settings }, target }: Hop): string =>
  target.headers === settings.headers ? "" : credentialsOf(target.headers, settings.credentialHeaders)

export const makeTrack = (parent: Lane<Job>, now: number): Track => {
  const lane = makeLane<Job>(parent, () => Pace.opensAt(track.pace))
  const track: Track = { pace: Pace.initial(now), lane, patienceMillis: Infinity, toldUntil: 0, toldRate: Infinity }
  return track
}

/** Whether it has nothing to remember at all, has only what it has learned, or is in use. */
export const worthOf = ({ lane, pace }: Track, now: number): "none" | "learned" | "in use" => {
  if (pace.inFlight > 0 || lane.waiting.size > 0) return "in use"
  const idleMillis = now - Math.max(pace.activeAt, Pace.opensAt(pace))
  const hasLearned = pace.round > 0 || pace.heldUntil > 0 || pace.allowance !== undefined
  return hasLearned && idleMillis < Pace.MEMORY_MILLIS ? "learned" : "none"
}

const reportOn = ({ hop }: Job, outcome: Outcome | undefined, now: number): Report => {
  if (outcome === undefined) return unknown
  if (Exit.isSuccess(outcome)) {
    return outcome.value.wire ? reportOf(outcome.value.wire, hop.plan.rules.maxRetryAfterMillis, now) : unknown
  }
  const error = Fx.failureOf(outcome.cause)
  return error instanceof TransportError && error.kind === "NoConnection" ? down : unknown
}

/** Has a job tell of a hold, unless that has been done. */
const tellOfHold = (track: Track, job: Job, now: number): void => {
  const until = Pace.closedUntil(track.pace)
  if (until <= now || now < track.toldUntil) return
  track.toldUntil = until
  const reason = until === track.pace.heldUntil ? "Retry-After" : "quota"
  job.notify({ _tag: "Held", origin: job.hop.origin, reason, pause: Duration.millis(until - now) })
}

/** Whether a job is to wait in the lane. It is held no longer than its own policy would wait. */
export const admits = (track: Track, job: Job, now: number): boolean => {
  const { maxRetryAfterMillis } = job.hop.plan.rules
  if (Pace.closedUntil(track.pace) - now > maxRetryAfterMillis) return false
  track.patienceMillis = Math.min(track.patienceMillis, maxRetryAfterMillis)
  tellOfHold(track, job, now)
  return true
}

/** Those in the lane that it would no longer admit. */
export const impatient = (track: Track, now: number): ReadonlyArray<Job> => {
  const holdMillis = Pace.closedUntil(track.pace) - now
  if (holdMillis <= track.patienceMillis) return []
  track.patienceMillis = holdMillis
  return jobsOf(track).filter(({ hop }) => hop.plan.rules.maxRetryAfterMillis < holdMillis)
}

/** In their order. */
export const jobsOf = ({ lane }: Track): Array<Job> =>
  lane.waiting
    .values()
    .filter((it) => "hop" in it)
    .sort((a, b) => a.rank - b.rank)

const tellOfChanges = (track: Track, before: Pace.Pace, job: Job, now: number): void => {
  const { pace } = track
  const { origin } = job.hop
  if (pace.heldUntil > before.heldUntil || track.lane.waiting.size > 0) tellOfHold(track, job, now)
  if (pace.trouble?.kind === "down" && before.trouble?.kind !== "down")
    job.notify({ _tag: "Held", origin, reason: "outage" })
  const perSecond = Pace.perSecond(pace)
  // The rate rises with every response, so only a new measure or a doubling is news.
  const isNews = pace.lap.base !== before.lap.base || perSecond >= 2 * track.toldRate
  if (!isNews || perSecond === track.toldRate) return
  track.toldRate = perSecond
  job.notify({ _tag: "Paced", origin, perSecond })
}

/** Learns from how an attempt ended. `isHopeless` says that it was a probe, and that nothing is getting through. */
export const learn = (
  track: Track,
  job: Job,
  ticket: number,
  outcome: Outcome | undefined,
  now: number,
  wallTime: number
) => {
  const before = track.pace
  const report = reportOn(job, outcome, wallTime)
  const kind = Pace.kindOf(before, report, now)
  const isCrowded = before.inFlight > 1 || track.lane.waiting.size > 0
  const { failedAt = Infinity } = job
  const isRepeat = before.acceptedAt > failedAt || (failedAt < Infinity && report.waitMillis !== undefined)
  const isSingledOut = kind !== "accepted" && isRepeat
  const pace = (track.pace = Pace.hear(before, report, { ticket, isCrowded, isSingledOut }, now))
  tellOfChanges(track, before, job, now)
  const isExcused = kind === "refused" && Pace.isServing(pace, now)
  const isSweptUp = before.trouble !== undefined || ticket <= before.round
  const excuse = isSingledOut ? "singled out" : !isCrowded ? "alone" : isSweptUp ? "swept up" : "crowded"
  const verdict: Verdict = isExcused ? excuse : "counts"
  return { verdict, isHopeless: !isExcused && before.trouble !== undefined && pace.round > before.round }
}
