/** The ways in which origins say "not so fast", and so turn a request away without carrying it out. */
import { quotaOf } from "./quotas.js"
import { hasRetryAfter, isRateLimited, type Said } from "./rateLimit.js"
import { isOverloaded } from "./retry.js"

export interface Refusal {
  /** False where the same might be said of a request that has been carried out, as by a gateway. */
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

/** The fields that describe a response, and are no part of what it gives. They are matched as codes are. */
const ENVELOPE = new RegExp(
  `^(${[
    "errors?|error(code|message|description)|message|detail|warnings?|documentationurl",
    "(http)?status(code)?|code|retryafter|(request|trace|correlation)id",
    "extensions|meta|cost|took|timestamp|servedby"
  ].join("|")})$`
)

/** A search stops at each byte that equals its first, and JSON is full of quotes and of the letter e. */
const PART_OF_ERROR = Buffer.from("rror")

const CREDIT_WORDS = /insufficient[ _-]?(?:quota|credit|balance|funds)|billing[ _-]?hard[ _-]?limit|credit balance/i

const textOf = ({ body }: Said, bytes = TEXT_BYTES): string =>
  body === undefined ? "" : new TextDecoder().decode(body.subarray(0, bytes))

const lettersOf = (text: string): string => text.toLowerCase().replace(/[^a-z]/g, "")

const isRefusingCode = (code: string): boolean => REFUSING_CODES.test(lettersOf(code))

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

type Field = readonly [name: string, value: unknown]

const isEnvelope = ([name, value]: Field): boolean => {
  // A status in words may as well be "created".
  if (name === "status" && typeof value === "string") return /error|fail/i.test(value) || isRefusingCode(value)
  return ENVELOPE.test(lettersOf(name))
}

/** Data, an id, a flag of success or a list of results shows that part of the request has been carried out. */
const isResult = ([name, value]: Field): boolean => {
  if (name === "data" || name === "id") return value !== null
  if (value === true) return name === "success" || name === "ok"
  return hasContent(value) && (Array.isArray(value) || /(_id|Id)$/.test(name))
}

/** Whether a 200 has errors that refuse, and no result. It is "perhaps" if some other field might be one. */
export const refusalInSuccess = (said: Said): "certainly" | "perhaps" | undefined => {
  const { body, headers, status } = said
  if (status !== 200 || body === undefined || body.length > MAX_REFUSAL_BYTES) return undefined
  // Most successes end here, without being decoded.
  if (!Buffer.from(body.buffer, body.byteOffset, body.length).includes(PART_OF_ERROR)) return undefined

  const json = parseOrSkip(textOf(said, MAX_REFUSAL_BYTES))
  if (typeof json !== "object" || json === null) return undefined
  const errors = fieldOf(json, "errors")
  const hasErrors = Array.isArray(errors) && errors.length > 0
  const asksForWait = hasRetryAfter(headers) && (hasErrors || hasContent(fieldOf(json, "error")))
  if (!asksForWait && !(hasErrors && errors.every(isThrottled))) return undefined

  const others = Object.entries(json).filter((field) => !isEnvelope(field))
  if (others.some(isResult)) return undefined
  return others.some(([, value]) => hasContent(value)) ? "perhaps" : "certainly"
}

/** The refusals that only a policy with `resendRefused` looks for, since other programs may read them as answers. */
const isWordedRefusal = (said: Said): boolean => {
  const { status } = said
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
  const inSuccess = resendRefused ? refusalInSuccess(said) : undefined
  const isCertain =
    isRateLimited(said) ||
    inSuccess === "certainly" ||
    (resendRefused && isWordedRefusal(said)) ||
    Boolean(isRefusal?.({ status, headers: { ...headers }, text: textOf(said) }))
  if (!isCertain && inSuccess === undefined && !looksLikeRefusal(said, resendRefused)) return undefined

  const hasReset = quotaOf(headers, 0)?.remaining === 0 || hasRetryAfter(headers)
  return { isCertain, isCreditGone: !hasReset && CREDIT_WORDS.test(textOf(said)) }
}
