/** The ways in which origins say "not so fast", and so turn a request away without carrying it out. */
import { quotaOf } from "./quotas.js"
import { hasRetryAfter, isRateLimited, type Said } from "./rateLimit.js"
import { isOverloaded } from "./retry.js"

export interface Refusal {
  /** False where a gateway might say the same of a request that its backend is still working on. */
  readonly isCertain: boolean
  /** The account has to be paid for, so waiting will not help. */
  readonly isCreditGone: boolean
}

/** The user's own test. `text` is the start of the body. */
export type IsRefusal = (response: {
  readonly status: number
  readonly headers: Readonly<Record<string, string>>
  readonly text: string
}) => boolean

/** An API's error message is short. A web page that mentions limits further down is not about this request. */
const TEXT_BYTES = 2048

/** A success that is longer than this has something to say, and is no refusal. */
export const MAX_REFUSAL_BYTES = 8192

/** Each finds a code in its first group. An `error` with spaces in it is a message, and no code. */
const CODE_FIELDS = [
  /"(?:__type|code|type|error_?code|error_name|reason)"\s*:\s*"([^"]{1,200})"/gi,
  /"error"\s*:\s*"([^"\s]{1,200})"/gi,
  /<Code>([^<]{1,200})</g
]

/** These are matched against a code in lower case, with its letters only. A bare "LimitExceeded" may be about a size. */
const REFUSING_CODES = new RegExp(
  [
    "throttl",
    "slowdown",
    "toomanyrequests",
    "ratelimit(ed|exceeded|reached|error|exception|$)",
    "rateexceeded",
    "requestlimit(exceeded|reached)",
    "(?<!storage|service)quota(exceeded|exhausted|reached)",
    "dailylimitexceeded",
    "throughputexceeded"
  ].join("|")
)

const REFUSING_PHRASES =
  /\b(?:(?:rate|request)[ -]limit (?:has been |was |is )?(?:reached|exceeded)|(?:exceeded|reached) (?:\w+ ){0,3}(?:rate|request)[ -]limit|rate exceeded|too many (?:requests|calls))\b/i

/** The fields that describe a response, and are no part of what it gives. */
const ENVELOPE = /^(errors?|extensions|meta|warnings?|(error|status)?_?code|status|time\w*)$|retry|limit|request|trace/i

const CREDIT_WORDS = /insufficient[ _-]?(?:quota|credit|balance|funds)|billing[ _-]?hard[ _-]?limit|credit balance/i

const textOf = ({ body }: Said, bytes = TEXT_BYTES): string =>
  body === undefined ? "" : new TextDecoder().decode(body.subarray(0, bytes))

const isRefusingCode = (code: string): boolean => REFUSING_CODES.test(code.toLowerCase().replace(/[^a-z]/g, ""))

const hasRefusingCode = (said: Said): boolean => {
  const text = textOf(said)
  const codes = CODE_FIELDS.flatMap((pattern) => [...text.matchAll(pattern)]).map(([, code = ""]) => code)
  // The header's code may be followed by a colon and a URL.
  const [headerCode = ""] = (said.headers["x-amzn-errortype"] ?? "").split(":")
  return [headerCode, ...codes].some(isRefusingCode)
}

const fieldOf = (value: unknown, name: string): unknown =>
  typeof value === "object" && value !== null ? Reflect.get(value, name) : undefined

const parseOrSkip = (text: string): unknown => {
  try {
    return JSON.parse(text)
  } catch {
    return undefined
  }
}

const isThrottled = (error: unknown): boolean => {
  const codes = [fieldOf(error, "type"), fieldOf(error, "code"), fieldOf(fieldOf(error, "extensions"), "code")]
  return codes.some((code) => typeof code === "string" && isRefusingCode(code))
}

const hasContent = (value: unknown): boolean =>
  typeof value === "object" && value !== null ? Object.keys(value).length > 0 : Boolean(value)

/** Data, an id, a count or anything else but words shows that part of the request may have been carried out. */
const isResult = ([name, value]: [string, unknown]): boolean => {
  if (name === "data" || name === "id") return value !== null
  if (Array.isArray(value) ? /^(errors|warnings)$/.test(name) : ENVELOPE.test(name)) return false
  return hasContent(value) && (typeof value !== "string" || /(_id|Id)$/.test(name))
}

/** A 200 that has errors and no result. */
export const isRefusingSuccess = (said: Said): boolean => {
  const { body, headers, status } = said
  if (status !== 200 || body === undefined || body.length > MAX_REFUSAL_BYTES) return false
  // Most successes end here, without being decoded.
  if (!Buffer.from(body.buffer, body.byteOffset, body.length).includes('"error')) return false

  const json = parseOrSkip(textOf(said, MAX_REFUSAL_BYTES))
  if (typeof json !== "object" || json === null || Object.entries(json).some(isResult)) return false
  const errors = fieldOf(json, "errors")
  const hasErrors = Array.isArray(errors) && errors.length > 0
  if (hasErrors && errors.every(isThrottled)) return true
  return hasRetryAfter(headers) && (hasErrors || hasContent(fieldOf(json, "error")))
}

/** The refusals that only a policy with `resendRefused` looks for, since other programs may read them as answers. */
const isWordedRefusal = (said: Said): boolean => {
  const { status } = said
  if (status === 200) return isRefusingSuccess(said)
  if (status === 503) return hasRefusingCode(said)
  return (status === 400 || status === 403) && (hasRefusingCode(said) || REFUSING_PHRASES.test(textOf(said)))
}

/** A gateway's 503 may say these things too, while its backend is still working on the request. */
const looksLikeRefusal = (said: Said, resendRefused: boolean): boolean => {
  const { headers, status } = said
  if (resendRefused && status === 503 && REFUSING_PHRASES.test(textOf(said))) return true
  const mayAskForWait = isOverloaded(status) || (resendRefused && status >= 400 && status < 500)
  return mayAskForWait && hasRetryAfter(headers)
}

/** What a response is, if it is a refusal. It throws what `isRefusal` throws. */
export const refusalOf = (
  said: Said,
  resendRefused: boolean,
  isRefusal: IsRefusal | undefined
): Refusal | undefined => {
  const { headers, status } = said
  const isCertain =
    isRateLimited(said) ||
    (resendRefused && isWordedRefusal(said)) ||
    Boolean(isRefusal?.({ status, headers: { ...headers }, text: textOf(said) }))
  if (!isCertain && !looksLikeRefusal(said, resendRefused)) return undefined

  const hasReset = quotaOf(headers, 0)?.remaining === 0 || hasRetryAfter(headers)
  return { isCertain, isCreditGone: !hasReset && CREDIT_WORDS.test(textOf(said)) }
}
