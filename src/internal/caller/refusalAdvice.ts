/** Says why a request that was refused for its rate has failed, and what would have let it through. */
import * as Duration from "effect/Duration"
import type { Hop } from "../request/hop.js"
import { mayResend } from "../request/resend.js"

interface Circumstances {
  readonly wasSent: boolean
  /** A gateway may have given this answer while its backend went on. */
  readonly isInDoubt: boolean
  /** How much longer the origin asks to be left alone. */
  readonly waitMillis: number | undefined
  readonly millisToDeadline: number
  readonly wallTime: number
}

/** The `maxRetryAfter` of `RetryPolicy.patient`. */
const PATIENT_MILLIS = 65 * 60_000

export const formatted = (millis: number): string =>
  Duration.format(Duration.millis(millis < 1000 ? millis : 1000 * Math.round(millis / 1000)))

const reasonOf = (hop: Hop, { isInDoubt, millisToDeadline, waitMillis = 0 }: Circumstances): string => {
  const { maxRetryAfterMillis, mayRetry, resendRefused } = hop.plan.rules
  if (waitMillis > maxRetryAfterMillis) {
    const remedy =
      waitMillis > PATIENT_MILLIS
        ? "raise it to wait longer than the 65 minutes of RetryPolicy.patient"
        : "raise it, or use RetryPolicy.patient"
    return `that is more than the retry policy's maxRetryAfter of ${formatted(maxRetryAfterMillis)}; ${remedy}`
  }
  if (waitMillis > 0 && waitMillis > millisToDeadline) {
    return "that is past the retry policy's deadline; raise it, or use RetryPolicy.patient"
  }
  if (!mayResend(hop, "turned down")) return "a request with a stream body cannot be sent again"
  if (isInDoubt && !mayResend(hop, "in doubt")) {
    return `this ${hop.method} may have been carried out all the same, so it is resent only if it has the option idempotent: true`
  }
  if (!resendRefused && !mayResend(hop, "in doubt")) {
    return `a ${hop.method} is resent only if it has the option idempotent: true, or under a retry policy with resendRefused, such as RetryPolicy.patient`
  }
  if (!mayRetry) return "the retry policy allows no retries; use one that does, such as RetryPolicy.patient"
  return "the retry policy has given up; try again later, or raise its maxRetries"
}

export const refusalAdvice = (hop: Hop, circumstances: Circumstances): string => {
  const { waitMillis, wallTime, wasSent } = circumstances
  const parts = wasSent ? [] : ["that was its answer to an earlier request, so this one was not sent"]
  const resetsAt = new Date(wallTime + (waitMillis ?? NaN))
  if (waitMillis && !Number.isNaN(resetsAt.getTime())) {
    parts.push(`it asks for a wait of ${formatted(waitMillis)}, until ${resetsAt.toISOString()}`)
  }
  return [...parts, reasonOf(hop, circumstances)].join("; ")
}
