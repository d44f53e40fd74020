/**
 * How long requests wait for an origin that takes nothing, and how far apart its probes go.
 *
 * A patient policy has one rule for refusals and outages alike. Any other policy waits for refusals only, and briefly.
 */
import { isOutOfReach, type Limiter, type Trouble } from "./limiter.js"

/** Many quotas are by the minute. Refusals are waited out for a little longer, so that a probe sees the next minute. */
const MINUTE_MILLIS = 60_000
const WAIT_MARGIN = 1.25

/** Fewer requests than this may all be at fault themselves. A 500 is likelier than other statuses to be about one. */
const MANY_REQUESTS = 40
export const MANY_ERRORS = 64
const MAX_MILLIS_ON_FEW = 5 * MINUTE_MILLIS

/** Probes go this share of the time so far apart. */
const PROBE_GAP_SHARE = 1 / 10

export const probeGapMillis = (millisSoFar: number): number => Math.floor(PROBE_GAP_SHARE * millisSoFar)

const MIN_WRITE_GAP_MILLIS = 500
const MAX_WRITE_GAP_MILLIS = 3 * MINUTE_MILLIS

/** Whether a request that is not patient goes on waiting at no cost to its retries. */
export const isWorthWaiting = ({ acceptedSentAt, inFlight, state }: Limiter, maxWaitMillis: number): boolean => {
  if (state._tag === "Down") return false
  const failingMillis = state._tag === "Limited" ? state.failingMillis : 0
  if (failingMillis >= WAIT_MARGIN * maxWaitMillis) return false
  // An origin that has never accepted anything may never do so.
  return acceptedSentAt > -Infinity || inFlight > 0
}

/** Whether a write that meets this trouble is left in doubt. */
export const leavesDoubt = ({ sign }: Pick<Trouble, "sign">): boolean =>
  sign === "gateway" || sign === "error" || sign === "silence"

/** Whether so few requests have met this trouble that the fault may be theirs. */
const mayBeTheirFault = ({ sign }: Trouble, requests: number): boolean => {
  if (isOutOfReach(sign)) return false
  return requests < (sign === "error" ? MANY_ERRORS : MANY_REQUESTS)
}

/** An origin that names a wait owns to the trouble until that has passed. */
const unexplainedSince = ({ heldUntil }: Limiter, { since }: Trouble): number => Math.max(since, heldUntil)

/** A patient request that waits. */
interface Waiter {
  readonly maxWaitMillis: number
  readonly startedAt: number
  /** The origin has accepted something, from anybody and however long ago. */
  readonly hasAccepted: boolean
  /** The number of requests that the trouble keeps waiting. */
  readonly requests: number
}

/** A patient request gives up when a probe fails at or after this time. */
export const givesUpAt = (limiter: Limiter, trouble: Trouble, waiter: Waiter): number => {
  const { failingMillis, sign, since } = trouble
  const latest = since + waiter.maxWaitMillis
  if (!waiter.hasAccepted || sign === "no credit") {
    return Math.min(latest, Math.max(since, limiter.probeFailedAt) + WAIT_MARGIN * MINUTE_MILLIS - failingMillis)
  }
  if (!mayBeTheirFault(trouble, waiter.requests)) return latest
  // An origin that is coming back may give another status for a while, which gets its own minutes.
  const statusSince = Math.max(unexplainedSince(limiter, trouble), trouble.firstMetAt[sign] ?? since)
  return Math.min(latest, Math.max(statusSince, waiter.startedAt) + MAX_MILLIS_ON_FEW)
}

/** When the next probe is due for patient requests. A wait that the origin has named does not widen the gap. */
export const nextProbeAt = (limiter: Limiter, trouble: Trouble): number => {
  if (trouble.isBusy) return 0
  const lastProbeAt = Math.max(limiter.lastSentAt, limiter.probeFailedAt)
  return lastProbeAt + probeGapMillis(lastProbeAt - unexplainedSince(limiter, trouble))
}

/** When a probe is due that may be one more write in doubt. These gaps double. */
export const nextWriteProbeAt = (trouble: Trouble, lastWriteProbeAt: number): number => {
  if (!leavesDoubt(trouble)) return 0
  const from = Math.max(trouble.since, lastWriteProbeAt)
  return from + Math.min(Math.max(from - trouble.since, MIN_WRITE_GAP_MILLIS), MAX_WRITE_GAP_MILLIS)
}

/** Whether the few reads that have been the probes may be failing by their own fault, so that a write has to be tried. */
export const doubtsReads = (limiter: Limiter, trouble: Trouble, reads: number, now: number): boolean =>
  mayBeTheirFault(trouble, reads) &&
  (trouble.sign === "error" || now - unexplainedSince(limiter, trouble) > MAX_MILLIS_ON_FEW)
