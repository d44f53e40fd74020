/**
 * Decides whose fault a refusal is. A request that is refused along with the others is not to blame, so it is sent
 * again without using up a retry. One that is refused while others get through must not slow them down.
 */
import * as Limiter from "./limiter.js"
import { type Signal, unknown } from "./signal.js"

/** The refusals of one request so far. */
export interface Refusals {
  /** When it was last refused while the origin was thought to accept. Infinity if all were refused then. */
  readonly suspectSince: number
  /** How often it was refused while others got through. */
  readonly alone: number
  /** Its last refusal made all the others wait. */
  readonly causedHold: boolean
}

/** What the outcome of an attempt means for its request. */
export interface Verdict {
  /** It may be sent again without using up a retry. */
  readonly isFree: boolean
  /** The pause before that, in which others go first. */
  readonly pauseMillis: number
  /** The limiter keeps to the wait that the origin asked for, so the request can spend it in line. */
  readonly isHeld: boolean
  readonly refusals: Refusals | undefined
}

/** The request that made an attempt. */
export interface Sender {
  readonly refusals: Refusals | undefined
  /** Its policy's `maxRetryAfter`. */
  readonly maxWaitMillis: number
  /** Other requests are waiting or in flight. */
  readonly hasCompany: boolean
}

/** Many quotas are by the minute. Refusals are waited out for a little longer, so that a probe sees the next minute. */
const MINUTE_MILLIS = 60_000
const WAIT_MARGIN = 1.25

/** After being refused alone this often, a request is taken to be the cause even when no others are left to compare. */
const PROVEN_ALONE = 2

const MAX_FREE_ALONE = 4

const STEP_ASIDE_MILLIS = 50

/** A refused request lets this many others go first, which shows whether they are refused too. */
const TURNS_TO_SIT_OUT = 2

export const counts: Verdict = { isFree: false, pauseMillis: 0, isHeld: false, refusals: undefined }

/** Whether a request with this `maxRetryAfter` goes on waiting for an origin that refuses, at no cost to its retries. */
export const isWorthWaiting = (
  { acceptedSentAt, heldUntil, inFlight, probeFailedAt, state }: Limiter.Limiter,
  maxWaitMillis: number
): boolean => {
  if (state._tag === "Down") return false
  const isPatient = maxWaitMillis > MINUTE_MILLIS
  const hasAccepted = acceptedSentAt > -Infinity
  if (isPatient && state._tag === "Limited") {
    // An origin that takes only a few at once has room again when it answers, however long that takes.
    if (state.isBusy) return true
    // Some origins name the same short wait however far off the reset is. Together those are one long wait.
    const namesWaits = heldUntil > probeFailedAt
    if (hasAccepted && namesWaits && heldUntil - state.since <= maxWaitMillis) return true
  }
  const failingMillis = state._tag === "Limited" ? state.failingMillis : 0
  if (failingMillis >= WAIT_MARGIN * Math.min(maxWaitMillis, MINUTE_MILLIS)) return false
  // An origin that has never accepted anything may never do so. Only a patient policy waits to find out.
  return hasAccepted || inFlight > 0 || isPatient
}

const isAlone = (limiter: Limiter.Limiter, { hasCompany, refusals }: Sender): boolean => {
  if (refusals === undefined) return false
  // A probe that has failed in the meantime shows that others were refused too.
  const { suspectSince } = refusals
  const othersGotThrough = limiter.acceptedSentAt > suspectSince && limiter.probeFailedAt <= suspectSince
  // Everybody has waited for its sake and it is refused again, so another request has to find out.
  const heldOthersInVain = refusals.causedHold && hasCompany
  const isProven = refusals.alone >= PROVEN_ALONE && !hasCompany
  return othersGotThrough || heldOthersInVain || isProven
}

const sitOutMillis = (limiter: Limiter.Limiter, { hasCompany }: Sender): number =>
  STEP_ASIDE_MILLIS + (hasCompany ? TURNS_TO_SIT_OUT * Limiter.gapMillisOf(limiter) : 0)

/** Tells the limiter how an attempt ended, unless that says nothing about other requests, and gives the verdict. */
export const settle = (
  before: Limiter.Limiter,
  attempt: Limiter.Attempt,
  given: Signal,
  sender: Sender,
  now: number
): { readonly limiter: Limiter.Limiter; readonly verdict: Verdict } => {
  const signal = Limiter.interpret(before, given, now)
  if (signal._tag !== "Refused") {
    // A request that fails with no others around is left to its retry policy.
    const isLoneFailure = signal._tag === "Failed" && !sender.hasCompany && before.state._tag === "Sending"
    return { limiter: Limiter.onEnded(before, attempt, isLoneFailure ? unknown : given, now), verdict: counts }
  }

  if (isAlone(before, sender)) {
    const alone = (sender.refusals?.alone ?? 0) + 1
    // The first time may still be bad luck at a true limit, so a bare refusal counts once more.
    const stillCounts = alone === 1 && signal.waitMillis === 0 && before.state._tag === "Sending"
    const limiter = Limiter.onEnded(before, attempt, stillCounts ? given : unknown, now)
    const isFree = alone <= MAX_FREE_ALONE && isWorthWaiting(limiter, sender.maxWaitMillis)
    const backoffMillis = 2 * STEP_ASIDE_MILLIS * 2 ** Math.min(alone, MAX_FREE_ALONE)
    const pauseMillis = signal.waitMillis + Math.max(backoffMillis, sitOutMillis(limiter, sender))
    return {
      limiter,
      verdict: { isFree, pauseMillis, isHeld: false, refusals: { suspectSince: now, alone, causedHold: false } }
    }
  }

  const limiter = Limiter.onEnded(before, attempt, given, now)
  const isFirst = before.state._tag === "Sending" && attempt.number > before.staleUpTo
  const causedHold = isFirst && signal.waitMillis > 0
  const refusals = { suspectSince: isFirst ? now : Infinity, alone: sender.refusals?.alone ?? 0, causedHold }
  const isFree = isWorthWaiting(limiter, sender.maxWaitMillis)
  const isHeld = signal.waitMillis > 0
  const pauseMillis = isHeld ? signal.waitMillis : sitOutMillis(limiter, sender)
  return { limiter, verdict: { isFree, pauseMillis, isHeld, refusals } }
}
