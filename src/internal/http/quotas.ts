/** Reads a quota from a response's headers, in the dialects that APIs use. A value that cannot be read says nothing. */
import { parseDate } from "./dates.js"
import type { Fields } from "./message.js"

/** How much more the origin will take before its count starts again. */
export interface Quota {
  readonly remaining: number
  /** The time until the whole quota is back. Undefined if the origin does not say. */
  readonly resetMillis: number | undefined
  /** The time in which one unit comes back. Infinity if nothing comes back before the reset. */
  readonly refillMillis: number
}

/** The names of the headers that describe one quota. */
interface Dialect {
  readonly remaining: string
  /** The first of these that can be read counts. */
  readonly resets: ReadonlyArray<string>
  readonly limit: string
  /** It refills steadily. Any other quota comes back all at once. */
  readonly isBucket: boolean
}

const windowOf = (prefix: string): Dialect => ({
  remaining: `${prefix}-remaining`,
  resets: [`${prefix}-reset-after`, `${prefix}-reset`, `${prefix}-interval-milliseconds`],
  limit: `${prefix}-limit`,
  isBucket: false
})

const bucketOf = (pattern: string): Dialect => ({
  remaining: pattern.replace("*", "remaining"),
  resets: [pattern.replace("*", "reset")],
  limit: pattern.replace("*", "limit"),
  isBucket: true
})

const DIALECTS: ReadonlyArray<Dialect> = [
  windowOf("ratelimit"),
  windowOf("x-ratelimit"),
  windowOf("x-rate-limit"),
  windowOf("x-hubspot-ratelimit"),
  bucketOf("x-ratelimit-*-requests"),
  bucketOf("x-ratelimit-*-tokens"),
  bucketOf("anthropic-ratelimit-requests-*"),
  bucketOf("anthropic-ratelimit-tokens-*"),
  bucketOf("anthropic-ratelimit-input-tokens-*"),
  bucketOf("anthropic-ratelimit-output-tokens-*")
]

/** A reset of this many seconds is no delay but a moment since 1970. A thousand times that is in milliseconds. */
const EPOCH_SECONDS = 1e9

/** `Date` is rounded down to a second and takes time to arrive, so a clock that is this near to it may be the same. */
const SAME_CLOCK_MILLIS = 2000

/** A wait that is timed by our own clock is this much longer, in case the two clocks differ a little after all. */
const CLOCK_MARGIN = 1.02

const MAX_QUOTAS_IN_FIELD = 8

const DURATION = /^(?:\d{1,9}(?:\.\d+)?(?:ms|s|m|h)){1,4}$/
const DURATION_PART = /([\d.]+)(ms|s|m|h)/g
const UNIT_MILLIS: Readonly<Record<string, number>> = { ms: 1, s: 1000, m: 60_000, h: 3_600_000 }

const ISO_DATE = /^\d{4}-\d\d-\d\dT\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?:Z|[+-]\d\d:?\d\d)$/

/** A number that is not negative. Parameters after it, as in `76;w=21600`, are passed over. */
const numberOf = (text: string | undefined): number | undefined => {
  const digits = /^(\d{1,16}(?:\.\d+)?)(?:;|$)/.exec(text ?? "")?.[1]
  return digits === undefined ? undefined : Number(digits)
}

/** A duration such as `6m0s` or `20ms`. */
const durationMillis = (text: string): number => {
  let millis = 0
  for (const [, amount, unit = ""] of text.matchAll(DURATION_PART)) millis += Number(amount) * (UNIT_MILLIS[unit] ?? 0)
  return Math.ceil(millis)
}

/** The wait for a moment on the origin's clock. Our own clock is more exact than `Date`, if the two agree. */
const millisUntil = (moment: number, headers: Fields, wallTime: number): number => {
  const byOurClock = (moment - wallTime) * CLOCK_MARGIN
  const date = parseDate(headers.date, wallTime)
  if (date === undefined) return Math.max(0, Math.ceil(byOurClock))
  const isSameClock = Math.abs(wallTime - date) < SAME_CLOCK_MILLIS && moment > wallTime
  return Math.max(0, Math.ceil(isSameClock ? Math.min(byOurClock, moment - date) : moment - date))
}

/** A reset is a delay in seconds, a duration, epoch seconds, epoch milliseconds, an ISO date or an HTTP date. */
const resetMillisOf = (text: string | undefined, headers: Fields, wallTime: number): number | undefined => {
  if (text === undefined) return undefined
  if (DURATION.test(text)) return durationMillis(text)
  const number = numberOf(text)
  if (number !== undefined) {
    if (number < EPOCH_SECONDS) return Math.ceil(number * 1000)
    return millisUntil(number < EPOCH_SECONDS * 1000 ? number * 1000 : number, headers, wallTime)
  }
  const moment = ISO_DATE.test(text) ? Date.parse(text) : parseDate(text, wallTime)
  return moment === undefined || Number.isNaN(moment) ? undefined : millisUntil(moment, headers, wallTime)
}

const readDialect = (dialect: Dialect, headers: Fields, wallTime: number): Quota | undefined => {
  const remaining = numberOf(headers[dialect.remaining])
  const size = numberOf(headers[dialect.limit])
  // A limit of 0 comes with the refusal of one too many at once, and its reset is only a guess.
  if (remaining === undefined || size === 0) return undefined
  const resetMillis = dialect.resets
    .map((name) =>
      name.endsWith("-milliseconds") ? numberOf(headers[name]) : resetMillisOf(headers[name], headers, wallTime)
    )
    .find((millis) => millis !== undefined)
  const isBucket = dialect.isBucket && resetMillis !== undefined && size !== undefined && size > remaining
  const refillMillis = isBucket ? resetMillis / (size - remaining) : Infinity
  return { remaining: Math.floor(remaining), resetMillis, refillMillis }
}

const parameter = (text: string, name: string) => new RegExp(`(?:^|[;,])\\s*${name}=([^;,\\s]*)`).exec(text)?.[1]

/** The IETF's `RateLimit` field. Its drafts have `remaining=5, reset=30`, `"name";r=5;t=30` and `"name";a=5;w=30`. */
const readField = (field: string, headers: Fields, wallTime: number): Array<Quota> => {
  const unquoted = field.replace(/"[^"]*"/g, "")
  const pairs = [
    [parameter(unquoted, "remaining"), parameter(unquoted, "reset")],
    ...unquoted
      .split(",", MAX_QUOTAS_IN_FIELD)
      .map((item) => [parameter(item, "r") ?? parameter(item, "a"), parameter(item, "t") ?? parameter(item, "w")])
  ]
  return pairs.flatMap(([left, reset]) => {
    const remaining = numberOf(left)
    if (remaining === undefined) return []
    const resetMillis = resetMillisOf(reset, headers, wallTime)
    return { remaining: Math.floor(remaining), resetMillis, refillMillis: Infinity }
  })
}

const tightestFirst = (a: Quota, b: Quota): number =>
  a.remaining - b.remaining || (b.resetMillis ?? 0) - (a.resetMillis ?? 0)

/** The tightest of a response's quotas. */
export const quotaOf = (headers: Fields, wallTime: number): Quota | undefined => {
  // A copy from a cache carries the quota of somebody else, at an earlier time.
  if (Number(headers.age) > 0) return undefined
  const quotas = headers.ratelimit === undefined ? [] : readField(headers.ratelimit, headers, wallTime)
  for (const dialect of DIALECTS) {
    const quota = headers[dialect.remaining] === undefined ? undefined : readDialect(dialect, headers, wallTime)
    if (quota !== undefined) quotas.push(quota)
  }
  return quotas.length > 1 ? quotas.sort(tightestFirst)[0] : quotas[0]
}
