/** Keeps count of a quota that the origin reports in its headers, so that it is never overdrawn. */
import type { Quota } from "../http/quotas.js"

export interface Budget {
  readonly remaining: number
  readonly resetsAt: number
  /** The time in which one unit comes back. Infinity if nothing comes back before the reset. */
  readonly refillMillis: number
  readonly learnedAt: number
  /** How many attempts had been sent by then. The response to a later one is newer. */
  readonly sentBefore: number
  /** The reset has passed, and no response has told of the new quota yet. */
  readonly isGuess: boolean
}

/** How long the others wait for the first request after a reset to bring the new quota. */
const FIRST_RESPONSE_MILLIS = 1000

/** Origins round a reset up to a whole second. */
const ROUNDING_MILLIS = 1000

/** When there is room for one more. The origin may not have counted the attempts that are in flight yet. */
export const opensAt = (budget: Budget | undefined, inFlight: number): number => {
  if (budget === undefined || budget.remaining > inFlight) return 0
  const missing = inFlight + 1 - budget.remaining
  return Math.min(budget.resetsAt, budget.learnedAt + missing * budget.refillMillis)
}

/** After the reset there is at least what was left. If that was nothing, one request goes ahead to learn the new quota. */
export const onSent = (budget: Budget | undefined, now: number): Budget | undefined => {
  if (budget === undefined || now < budget.resetsAt) return budget
  const remaining = Math.max(1, budget.remaining)
  return { ...budget, remaining, resetsAt: now + FIRST_RESPONSE_MILLIS, refillMillis: Infinity, isGuess: true }
}

/** Of two readings of the same reset, the earlier one has been rounded up less. */
const moreExactReset = (budget: Budget | undefined, resetsAt: number, now: number): number => {
  const isCurrent = budget !== undefined && !budget.isGuess && budget.resetsAt > now
  return isCurrent && resetsAt - budget.resetsAt < ROUNDING_MILLIS ? Math.min(resetsAt, budget.resetsAt) : resetsAt
}

/** After attempt `number` of the `sent` so far has been accepted. */
export const onAccepted = (
  budget: Budget | undefined,
  quota: Quota | undefined,
  number: number,
  sent: number,
  now: number
): Budget | undefined => {
  const isNewer = budget === undefined || number > budget.sentBefore
  if (quota?.resetMillis === undefined) return isNewer ? undefined : budget
  // Responses overtake one another, so an older one can only lower what remains.
  if (!isNewer && quota.remaining >= budget.remaining) return budget
  const { refillMillis, remaining } = quota
  const resetsAt = moreExactReset(budget, now + quota.resetMillis, now)
  return { remaining, resetsAt, refillMillis, learnedAt: now, sentBefore: sent, isGuess: false }
}
