/**
 * Decides whose fault a refusal or a failure is. A request that meets it along with the others is not to blame, so it
 * is sent again without using up a retry. One that meets it while others get through must not slow them down.
 */
import * as Limiter from "./limiter.js"
import { type Failed, type Refused, type Signal, unknown } from "./limiter.js"
import { isWorthWaiting } from "./patience.js"

/** The refusals and failures of one request so far. */
export interface Setbacks {
  readonly count: number
  /** When it last had one while the origin was thought to accept. Infinity if all were refused then. */
  readonly suspectSince: number
  /** How often it had one while others got through. */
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
  /** The gate keeps it waiting for as long as it has to, so it can spend its pause in line. */
  readonly isHeld: boolean
  readonly setbacks: Setbacks | undefined
}

/** The request that made an attempt. */
export interface Sender {
  readonly setbacks: Setbacks | undefined
  /** Its policy's `maxRetryAfter`. */
  readonly maxWaitMillis: number
  readonly isPatient: boolean
  /** Other requests are waiting or in flight. */
  readonly hasCompany: boolean
}

interface Settled {
  readonly limiter: Limiter.Limiter
  readonly verdict: Verdict
}

/** After a setback of its own this often, a request is taken to be the cause even when no others are left to compare. */
const PROVEN_ALONE = 2

/** At a true limit a request goes first after the wait that was named for it, and so is not refused this often. */
const MANY_REFUSALS = 4

const MAX_FREE_ALONE = 4

const STEP_ASIDE_MILLIS = 50

/** A refused request lets this many others go first, which shows whether they are refused too. */
const TURNS_TO_SIT_OUT = 2

export const counts: Verdict = { isFree: false, pauseMillis: 0, isHeld: false, setbacks: undefined }

const setbacksAfter = ({ setbacks }: Sender, suspectSince: number, isAlone: boolean, causedHold = false): Setbacks => ({
  count: (setbacks?.count ?? 0) + 1,
  suspectSince,
  alone: (setbacks?.alone ?? 0) + (isAlone ? 1 : 0),
  causedHold
})

/** Whether the origin has accepted a request that was sent after this one's last setback. */
const othersGotThrough = (limiter: Limiter.Limiter, { suspectSince }: Setbacks): boolean =>
  limiter.acceptedSentAt >= suspectSince

const isRefusedAlone = (
  limiter: Limiter.Limiter,
  refusal: Refused,
  { hasCompany, isPatient, setbacks }: Sender
): boolean => {
  if (setbacks === undefined) return false
  // At a true limit some get through between any two refusals, but a probe fails in the meantime too.
  const wasPassedOver = limiter.acceptedSentAt > setbacks.suspectSince && limiter.probeFailedAt <= setbacks.suspectSince
  // Everybody has waited for its sake and it is refused again, so another request has to find out.
  const heldOthersInVain = setbacks.causedHold && hasCompany
  const isProven = setbacks.alone >= PROVEN_ALONE && !hasCompany
  const isNeverTaken =
    isPatient && refusal.waitMillis > 0 && setbacks.count >= MANY_REFUSALS && limiter.state._tag === "Sending"
  return wasPassedOver || heldOthersInVain || isProven || isNeverTaken
}

const mayWait = (limiter: Limiter.Limiter, { isPatient, maxWaitMillis }: Sender): boolean =>
  // The gate tells a patient request when its wait is over.
  isPatient || isWorthWaiting(limiter, maxWaitMillis)

const sitOutMillis = (limiter: Limiter.Limiter, { hasCompany }: Sender): number =>
  STEP_ASIDE_MILLIS + (hasCompany ? TURNS_TO_SIT_OUT * Limiter.gapMillisOf(limiter) : 0)

const settleOwnRefusal = (
  before: Limiter.Limiter,
  sent: Limiter.Sent,
  given: Signal,
  refusal: Refused,
  sender: Sender,
  now: number
): Settled => {
  const setbacks = setbacksAfter(sender, now, true)
  const { alone } = setbacks
  // The first time may still be bad luck at a true limit, so a bare refusal counts once more.
  const stillCounts = alone === 1 && refusal.waitMillis === 0 && before.state._tag === "Sending" && !sender.isPatient
  const limiter = Limiter.onEnded(before, sent, stillCounts ? given : unknown, now)
  const isFree = alone <= MAX_FREE_ALONE && mayWait(limiter, sender)
  const backoffMillis = 2 * STEP_ASIDE_MILLIS * 2 ** Math.min(alone, MAX_FREE_ALONE)
  const pauseMillis = refusal.waitMillis + Math.max(backoffMillis, sitOutMillis(limiter, sender))
  return { limiter, verdict: { isFree, pauseMillis, isHeld: false, setbacks } }
}

const settleRefusal = (
  before: Limiter.Limiter,
  sent: Limiter.Sent,
  given: Signal,
  refusal: Refused,
  sender: Sender,
  now: number
): Settled => {
  const limiter = Limiter.onEnded(before, sent, given, now)
  const isNamed = refusal.waitMillis > 0
  const isFirst = before.state._tag === "Sending" && !Limiter.isOldNews(before, sent)
  // A run of bad items is refused all at once, so under a patient policy each of them is a suspect.
  const isSuspect = isFirst || (sender.isPatient && !isNamed)
  const setbacks = setbacksAfter(sender, isSuspect ? now : Infinity, false, isFirst && isNamed)
  const isHeld = isNamed || (sender.isPatient && limiter.state._tag !== "Sending")
  const pauseMillis = isNamed ? refusal.waitMillis : sitOutMillis(limiter, sender)
  return { limiter, verdict: { isFree: mayWait(limiter, sender), pauseMillis, isHeld, setbacks } }
}

/** An outage costs a patient request no retry, and one that fails by its own fault is no sign of an outage. */
const settlePatientFailure = (
  before: Limiter.Limiter,
  sent: Limiter.Sent,
  failure: Failed,
  given: Sender,
  now: number
): Settled => {
  const isExcused = given.setbacks !== undefined && given.setbacks.suspectSince < before.excusedUntil
  const sender = isExcused ? { ...given, setbacks: undefined } : given
  const earlier = before.state._tag === "Sending" && failure.sign !== "no connection" ? sender.setbacks : undefined
  const isAlone = earlier !== undefined && (othersGotThrough(before, earlier) || earlier.alone > 0)
  const isError = failure.sign === "error"
  // A slow request needs its timeout to go on growing, which it does only with the retries that it uses.
  const isExplained = failure.sign === "silence" || (isError && before.errsOnBadItems)
  const isNoSign = isAlone || (earlier !== undefined && isExplained)
  // Failing twice, while nothing else got through, is all that a few requests can show of an outage.
  const isOutage = sender.setbacks !== undefined && !othersGotThrough(before, sender.setbacks)

  const told = Limiter.onEnded(before, sent, isNoSign ? unknown : { ...failure, isOutage }, now)
  const limiter = isAlone && isError ? { ...told, errsOnBadItems: true } : told
  const isWaitedOut = limiter.state._tag !== "Sending"
  const setbacks = setbacksAfter(sender, now, isAlone)
  // The first failures of an outage cost a retry before it is known as one, and this gives that retry back.
  const isFree = isWaitedOut || isExcused
  return { limiter, verdict: { isFree, pauseMillis: 0, isHeld: isWaitedOut, setbacks } }
}

/** Tells the limiter how an attempt ended, unless that says nothing about other requests, and gives the verdict. */
export const settle = (
  before: Limiter.Limiter,
  sent: Limiter.Sent,
  given: Signal,
  sender: Sender,
  now: number
): Settled => {
  const signal = Limiter.interpret(before, given, now)
  if (signal._tag === "Refused") {
    const settleAs = isRefusedAlone(before, signal, sender) ? settleOwnRefusal : settleRefusal
    const isRefusedAgain = sender.isPatient && signal.waitMillis > 0 && sender.setbacks !== undefined
    const limiter = isRefusedAgain && !Limiter.isOldNews(before, sent) ? Limiter.doubtRate(before) : before
    return settleAs(limiter, sent, given, signal, sender, now)
  }
  if (signal._tag === "Failed" && sender.isPatient) return settlePatientFailure(before, sent, signal, sender, now)

  // A request that fails with no others around is left to its retry policy.
  const isLoneFailure = signal._tag === "Failed" && !sender.hasCompany && before.state._tag === "Sending"
  return { limiter: Limiter.onEnded(before, sent, isLoneFailure ? unknown : signal, now), verdict: counts }
}
