/** The plain signs of a rate limit, and how long a response asks the client to wait. */
import { parseDate } from "./dates.js"
import type { Fields } from "./message.js"
import { quotaOf } from "./quotas.js"

/** What a response says. The body is missing while it is still arriving. */
export interface Said {
  readonly status: number
  readonly headers: Fields
  readonly body?: Uint8Array
}

const DECIMAL = /^\d+(\.\d+)?$/

const MAX_WAIT_SECONDS = 2 ** 31

/** Matches "secondary rate limit" and "userRateLimitExceeded" alike. */
const RATE_LIMIT_WORDS = /rate[ _-]?limit/i

/** An API's error message is short. A web page that mentions rate limits further down is not about this request. */
const MAX_MESSAGE_BYTES = 1024

/** RFC 9110 §10.2.3, with fractions of a second and `retry-after-ms`. A date is read against the origin's own clock. */
const retryAfterMillis = (headers: Fields, wallTime: number): number | undefined => {
  const millis = headers["retry-after-ms"]
  if (millis !== undefined && DECIMAL.test(millis)) return Math.ceil(Math.min(Number(millis), MAX_WAIT_SECONDS * 1000))
  const value = headers["retry-after"]
  if (value === undefined) return undefined
  if (DECIMAL.test(value)) return Math.ceil(Math.min(Number(value), MAX_WAIT_SECONDS) * 1000)
  const retryAt = parseDate(value, wallTime)
  return retryAt === undefined ? undefined : Math.max(0, retryAt - (parseDate(headers.date, wallTime) ?? wallTime))
}

export const hasRetryAfter = (headers: Fields): boolean => retryAfterMillis(headers, 0) !== undefined

const mentionsRateLimit = (body: Uint8Array | undefined): boolean =>
  body !== undefined && RATE_LIMIT_WORDS.test(String.fromCharCode(...body.subarray(0, MAX_MESSAGE_BYTES)))

/** Whether a response says that a rate limit is reached. Some origins say that with 403. */
export const isRateLimited = ({ body, headers, status }: Said): boolean => {
  if (status !== 403) return status === 429
  return hasRetryAfter(headers) || quotaOf(headers, 0)?.remaining === 0 || mentionsRateLimit(body)
}

/** The wait that a failed request is asked to make, if any. `Retry-After` wins over a quota's reset. */
export const askedWaitMillis = (said: Said, wallTime: number, isRefused = isRateLimited(said)): number | undefined => {
  const retryAfter = retryAfterMillis(said.headers, wallTime)
  if (retryAfter !== undefined || !isRefused) return retryAfter
  const quota = quotaOf(said.headers, wallTime)
  // A reset that is due at once tells nothing of when the quota will be back.
  if (quota?.remaining !== 0 || !quota.resetMillis) return undefined
  return Math.min(quota.resetMillis, Math.ceil(quota.refillMillis))
}
