/** What the outcome of one attempt says about the origin. */
import type { Answer } from "../description/answer.js"
import type { Rules } from "../description/types.js"
import { quotaOf } from "../http/quotas.js"
import { askedWaitMillis } from "../http/rateLimit.js"
import { isFailing, isOverloaded, isUnavailable } from "../http/retry.js"
import { isTurnedDown } from "../request/resend.js"
import { isUnsent, TransportError } from "../stack/exchange.js"
import { type Signal, unknown } from "./limiter.js"

const signalOfError = (error: TransportError, { isPatient }: Rules): Signal => {
  const failed = { _tag: "Failed", isOverloaded: false } as const
  if (isPatient ? isUnsent(error) : error.kind === "NoConnection") return { ...failed, sign: "no connection" }
  if (!isPatient) return unknown
  if (error.kind === "Timeout") return { ...failed, sign: "silence" }
  return error.kind === "Broken" ? { ...failed, sign: "gateway" } : unknown
}

const signalOfAnswer = ({ refusal, wire }: Answer, rules: Rules, wallTime: number): Signal => {
  if (wire === undefined) return unknown
  const { headers, status } = wire
  const quota = quotaOf(headers, wallTime)
  if (refusal !== undefined) {
    const waitMillis = askedWaitMillis(wire, wallTime, true) ?? 0
    const leavesDoubt = !refusal.isCertain && !isTurnedDown(status)
    const sign = refusal.isCreditGone ? "no credit" : leavesDoubt ? "gateway" : "refusal"
    return { _tag: "Refused", sign, waitMillis, isQuotaSpent: quota?.remaining === 0 }
  }
  if (rules.isPatient ? isFailing(status) : isUnavailable(status)) {
    const sign = status === 500 ? "error" : status === 529 ? "refusal" : "gateway"
    return { _tag: "Failed", sign, isOverloaded: isOverloaded(status) }
  }
  // Nobody would wait for a later reset.
  const isInReach = quota?.resetMillis !== undefined && quota.resetMillis <= rules.maxRetryAfterMillis
  return { _tag: "Accepted", quota: isInReach ? quota : undefined }
}

/** A patient policy takes more kinds of failure for signs of an outage. */
export const signalOf = (ending: Answer | TransportError | undefined, rules: Rules, wallTime: number): Signal => {
  if (ending === undefined) return unknown
  return ending instanceof TransportError ? signalOfError(ending, rules) : signalOfAnswer(ending, rules, wallTime)
}
