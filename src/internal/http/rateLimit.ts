/** What a response says of the origin's limits. Anything that cannot be read says nothing. */
import { parseDate } from "./dates.js"
import type { Fields } from "./message.js"

interface Reply {
  readonly status: number
  readonly headers: Fields
}

/** How many more requests the origin will take before its count starts again. */
export interface Quota {
  readonly remaining: number
  /** Undefined if it does not say. */
  readonly resetMillis: number | undefined
}

/** A reset of this many seconds is no delay but a moment since 1970; a thousand times that is in milliseconds. */
const EPOCH_SECONDS = 1e9

/** Date is rounded down to seconds, so a clock that is this near to it may be the same, and is more exact. */
const SAME_CLOCK_MILLIS = 2000

const numberOf = (text: string | undefined): number | undefined =>
  text !== undefined && /^\d{1,16}(\.\d+)?$/.test(text) ? Number(text) : undefined

/** RFC 9110 §10.2.3, and fractions of a second. A date is read against the origin's own clock. */
export const retryAfterMillis = (headers: Fields, now: number): number | undefined => {
  const value = headers["retry-after"]
  if (value === undefined) return undefined
  if (/^\d+(\.\d+)?$/.test(value)) return Math.ceil(Math.min(Number(value), 2 ** 31) * 1000)
  const retryAt = parseDate(value, now)
  return retryAt === undefined ? undefined : Math.max(0, retryAt - (parseDate(headers.date, now) ?? now))
}

const resetMillisOf = (text: string | undefined, headers: Fields, now: number): number | undefined => {
  const value = numberOf(text)
  if (value === undefined || value < EPOCH_SECONDS) return value && Math.ceil(value * 1000)
  const resetsAt = value < EPOCH_SECONDS * 1000 ? value * 1000 : value
  const theirNow = parseDate(headers.date, now) ?? now
  const isSameClock = Math.abs(now - theirNow) < SAME_CLOCK_MILLIS && resetsAt > now
  return Math.max(0, Math.ceil(resetsAt - (isSameClock ? now : theirNow)))
}

const parameter = (text: string, name: string) => new RegExp(`(?:^|[;,])\\s*${name}=([^;,\\s]*)`).exec(text)?.[1]

/** Each quota's remainder and reset as text, in the forms of the IETF's drafts and in the older one with `X-`. */
const quotasIn = (headers: Fields): Array<readonly [string | undefined, string | undefined]> => {
  const field = (headers.ratelimit ?? "").replace(/"[^"]*"/g, "")
  return [
    [headers["x-ratelimit-remaining"], headers["x-ratelimit-reset"]],
    [headers["ratelimit-remaining"], headers["ratelimit-reset"]],
    [parameter(field, "remaining"), parameter(field, "reset")],
    ...field.split(",", 8).map((item) => [parameter(item, "r"), parameter(item, "t")] as const)
  ]
}

/** The tightest of a response's quotas. */
export const quotaOf = (headers: Fields, now: number): Quota | undefined => {
  if ((headers.ratelimit ?? headers["x-ratelimit-remaining"] ?? headers["ratelimit-remaining"]) === undefined) return
  return quotasIn(headers)
    .flatMap(([left, reset]) => {
      const remaining = numberOf(left)
      if (remaining === undefined) return []
      return { remaining: Math.floor(remaining), resetMillis: resetMillisOf(reset, headers, now) }
    })
    .sort((a, b) => a.remaining - b.remaining || (b.resetMillis ?? 0) - (a.resetMillis ?? 0))[0]
}

/** Whether a response says "not so fast". Some origins say that with 403. */
export const isRateLimited = ({ headers, status }: Reply): boolean =>
  status === 429 ||
  (status === 403 && (retryAfterMillis(headers, 0) !== undefined || quotaOf(headers, 0)?.remaining === 0))

/** The pause that a failed request is asked to make, if any. */
export const askedWaitMillis = (reply: Reply, now: number): number | undefined => {
  const quota = isRateLimited(reply) ? quotaOf(reply.headers, now) : undefined
  // A reset that is due at once tells nothing of when the quota will be back.
  return retryAfterMillis(reply.headers, now) ?? ((quota?.remaining === 0 && quota.resetMillis) || undefined)
}
