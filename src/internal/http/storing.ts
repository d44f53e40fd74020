import { type Directives, parseCacheControl } from "./cacheControl.js"
import { allowsHeuristic, type Ask, overridden } from "./freshness.js"
import { type Fields, type Head, type Message, type StoredResponse, tokens, without } from "./message.js"
import { isRateLimited } from "./rateLimit.js"
import { matchesVariant, variantOf, variesOnAnything } from "./vary.js"

/** The request that a response answered, and when. */
export interface Occasion {
  readonly method: string
  readonly headers: Fields
  readonly requestedAt: number
  readonly receivedAt: number
}

const MAX_VARIANTS = 8

// RFC 9111 §3.1
const HOP_BY_HOP = new Set([
  "connection",
  "keep-alive",
  "proxy-authenticate",
  "proxy-authentication-info",
  "proxy-authorization",
  "proxy-connection",
  "te",
  "transfer-encoding",
  "upgrade"
])

// RFC 9111 §3.2: these describe the stored bytes, which a 304 does not change.
const OF_THE_BODY = new Set(["content-encoding", "content-length", "content-range"])

/** The final statuses that RFC 9110 defines. */
const isUnderstood = (status: number): boolean =>
  (status >= 200 && status <= 205) ||
  (status >= 300 && status <= 308 && status !== 306) ||
  (status >= 400 && status <= 417) ||
  [421, 422, 426].includes(status) ||
  (status >= 500 && status <= 505)

/** RFC 9111 §5.2.2.3 and §5.2.2.5 */
export const forbidsStoring = (head: Head, directives: Directives): boolean =>
  directives.mustUnderstand ? !isUnderstood(head.status) : directives.noStore

/** These answer a request's range or precondition, and say nothing of the resource to another request. */
const isAboutTheRequest = (status: number): boolean =>
  status === 206 || status === 304 || status === 412 || status === 416

const unstorableIn = ({ headers }: Head): ((name: string) => boolean) => {
  const listed = headers.connection === "keep-alive" ? [] : tokens(headers.connection)
  const { noCacheFields } = parseCacheControl(headers["cache-control"])
  return (name) => HOP_BY_HOP.has(name) || listed.includes(name) || noCacheFields.includes(name)
}

const toStored = (message: Message, occasion: Occasion, headOnly: boolean): StoredResponse => {
  const headers = without(message.headers, unstorableIn(message))
  return {
    status: message.status,
    statusText: message.statusText,
    headers,
    // They are for the caller whose exchange brought them.
    setCookies: [],
    body: message.body,
    requestedAt: occasion.requestedAt,
    receivedAt: occasion.receivedAt,
    variant: variantOf(headers, occasion.headers),
    headOnly,
    invalidated: false
  }
}

/** It accepts any stale response, so even one with no lifetime and no validator is of use. */
const takesAnything = ({ directives, mode }: Ask): boolean =>
  mode === "force-cache" || directives.maxStaleMillis !== undefined

/** RFC 9111 §3 */
const headersAllowStoring = (head: Head, ask: Ask): boolean => {
  const { headers } = head
  const directives = parseCacheControl(headers["cache-control"])
  if (forbidsStoring(head, directives)) return false
  if (directives.maxAgeMillis !== undefined || headers.expires !== undefined) return true
  if (ask.ifErrorMillis > 0 && head.status < 400) return true
  const useful =
    takesAnything(ask) ||
    // For offline use, and so that the entry behind it can be found.
    head.status === 301 ||
    head.status === 308 ||
    headers.etag !== undefined ||
    headers["last-modified"] !== undefined ||
    directives.whileRevalidateMillis !== undefined ||
    directives.ifErrorMillis !== undefined
  return useful && allowsHeuristic(head, directives)
}

/** Whether a response might be stored, judged before its body has come. */
export const mayBeStored = (head: Head, ask: Ask): boolean =>
  !isAboutTheRequest(head.status) &&
  (ask.override !== undefined || headersAllowStoring(head, ask)) &&
  !variesOnAnything(head.headers)

export const isStorable = (stored: StoredResponse, ask: Ask): boolean =>
  mayBeStored(stored, ask) && (overridden(stored, ask.override) !== undefined || headersAllowStoring(stored, ask))

/** A response from the network in its stored form. */
export const capture = (message: Message, occasion: Occasion): StoredResponse =>
  toStored(message, occasion, occasion.method === "HEAD")

/** Apache marks the ETag of a compressed 200 with the coding, but not that of the 304. */
const opaqueTag = (etag: string): string => etag.replace(/^W\/|-(gzip|br|deflate|zstd)(?="?$)/g, "")

/** RFC 9111 §3.2: a stored response under the headers of a 304 or a HEAD. */
export const renew = (stored: StoredResponse, update: Head, occasion: Occasion): StoredResponse => {
  const isUnstorable = unstorableIn(update)
  // Date and Age describe one transfer: the old ones would make the renewed response old.
  const headers = without(stored.headers, (name) => name === "date" || name === "age")
  for (const name in update.headers) {
    if (!OF_THE_BODY.has(name) && !isUnstorable(name)) headers[name] = update.headers[name] ?? ""
  }
  // The origin knows the stored bytes by the tag that came with them.
  if (stored.headers.etag !== undefined && confirms(update, stored)) headers.etag = stored.headers.etag
  const { body, status, statusText } = stored
  return toStored({ status, statusText, headers, setCookies: [], body }, occasion, stored.headOnly)
}

/** RFC 9111 §4.3.4: a 304 that names another ETag is about some other response. */
export const confirms = (notModified: Head, stored: StoredResponse): boolean =>
  notModified.headers.etag === undefined ||
  stored.headers.etag === undefined ||
  opaqueTag(notModified.headers.etag) === opaqueTag(stored.headers.etag)

/** RFC 9111 §4.3.5: whether the answer to a HEAD describes a stored GET. */
const describes = (head: Head, stored: StoredResponse): boolean => {
  const same = (name: string) => head.headers[name] === undefined || head.headers[name] === stored.headers[name]
  const length = head.headers["content-encoding"] === undefined ? head.headers["content-length"] : undefined
  const sameLength = length === undefined || Number(length) === stored.body.length
  return head.status === stored.status && same("etag") && same("last-modified") && sameLength
}

/** An origin's passing trouble, which says nothing against what is stored. */
export const isSetback = (head: Head): boolean => head.status >= 500 || head.status === 408 || isRateLimited(head)

/** Whether a response that is not itself stored shows that the stored one is out of date. */
export const displaces = (head: Head): boolean => !isSetback(head) && !isAboutTheRequest(head.status)

/** A URL's responses without those that would answer this request. */
export const withoutVariant = (responses: ReadonlyArray<StoredResponse>, request: Fields): Array<StoredResponse> =>
  responses.filter((it) => !matchesVariant(it, request))

/** A URL's responses, newest first, once `next` has taken the place of those that it outdates. */
export const withVariant = (
  responses: ReadonlyArray<StoredResponse>,
  next: StoredResponse,
  occasion: Occasion
): Array<StoredResponse> => {
  const whole = next.headOnly && responses.find((it) => !it.headOnly && matchesVariant(it, occasion.headers))
  const newest = whole && describes(next, whole) ? renew(whole, next, occasion) : next
  const others = next.headers.vary === undefined ? [] : withoutVariant(responses, occasion.headers)
  return [newest, ...others].slice(0, MAX_VARIANTS)
}
