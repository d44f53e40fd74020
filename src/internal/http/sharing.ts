/** Who may have a response. The cache, merging, redirects, paging and redaction all ask here. */
import { type Directives, parseCacheControl } from "./cacheControl.js"
import { identifyingCookies, isInfrastructureCookie } from "./cookies.js"
import { type Fields, type Head, without } from "./message.js"
import { variesOnAnything } from "./vary.js"

const SAYS_SO = /auth|token|key|secret|sess|passw|passphrase|passcode|pwd|credential|cookie|jwt|bearer|signature/
const NAMES_NOBODY = /idempoten\w*[-_]?(key|token)|(websocket|surrogate)-key|keyword|author(?!i[sz])/g

/** False if no part of a lower-case text can be the name of a credential. */
export const mayNameCredential = (text: string): boolean => SAYS_SO.test(text)

/** Whether a lower-case name is that of a credential. `listed` are those that the user has named. */
export const isCredential = (name: string, listed: ReadonlyArray<string>): boolean =>
  (SAYS_SO.test(name) && SAYS_SO.test(name.replace(NAMES_NOBODY, ""))) || listed.includes(name)

const NAMES_IDENTITY = new RegExp(
  `(^|[-_.])(current|active)?(${[
    "tenant|tenancy|(sub)?account|org|organi[sz]ation|company|business|team|group|workspace|namespace|project",
    "subscription|realm|customer|consumer|member|merchant|shop|store|seller|partner|employee|owner|admin",
    "user|userprincipal|person|profile|identity|role|actor|principal|subject|uid|login|email|[a-z]*mailbox",
    "[a-z]*caller(object)?",
    "client[-_]?id|on[-_]?behalf[-_]?of|(act|run)[-_]?as|impersonat[a-z]*|sudo"
  ].join("|")})(s|id|name|slug|uuid|code|number|no)?($|[-_.])`
)
const NAMES_SOFTWARE = /user[-_]?agent|^sec-fetch-user$/

/** Whether a lower-case name says for whom a request is made. That is no secret, but the response is theirs alone. */
const namesIdentity = (name: string): boolean => NAMES_IDENTITY.test(name) && !NAMES_SOFTWARE.test(name)

const NAMES_ONE_REQUEST =
  /^(traceparent|tracestate|baggage|b3|x-b3-.*|sentry-trace)$|(request|correlation|trace|span)[-_]?id$|idempoten/

/** Whether a lower-case name is that of a header which differs from call to call, and does not change the answer. */
export const namesOneRequest = (name: string): boolean => NAMES_ONE_REQUEST.test(name)

/** Whether requests that differ in this header must not share a cache entry. */
export const partitionsCache = (name: string, listed: ReadonlyArray<string>): boolean =>
  isCredential(name, listed) || namesIdentity(name)

/** Stored keys are digests of this text, so its form is fixed. */
const describeHeaders = (headers: Fields, isWanted: (name: string) => boolean): string => {
  let text = ""
  for (const name of Object.keys(headers).filter(isWanted).sort()) {
    const value = name === "cookie" ? identifyingCookies(headers.cookie) : headers[name]
    if (value !== undefined) text += `${name}:${value}\n`
  }
  return text
}

/** A request's credentials as text, empty for none. */
export const credentialsOf = (headers: Fields, listed: ReadonlyArray<string>): string =>
  describeHeaders(headers, (name) => isCredential(name, listed))

/** The headers that partition the cache as text, empty for none. */
export const identityOf = (headers: Fields, listed: ReadonlyArray<string>): string =>
  describeHeaders(headers, (name) => partitionsCache(name, listed))

/** The headers that may go along to another origin. */
export const acrossOrigins = (headers: Fields, listed: ReadonlyArray<string>): Fields =>
  without(headers, (name) => name === "host" || isCredential(name, listed))

/** A response as anybody gets it but the caller whose exchange brought it. */
export const withoutCookies = <A extends Head>(head: A): A =>
  head.setCookies.length === 0 ? head : { ...head, setCookies: [] }

/** Whether the origin forbids any reuse of a response. */
export const isSingleUse = ({ headers }: Head): boolean =>
  parseCacheControl(headers["cache-control"]).noStore || variesOnAnything(headers)

/** Whether callers who merely asked the same thing may be given this response too. */
export const isShareable = (head: Head): boolean => head.setCookies.length === 0 && !isSingleUse(head)

/** RFC 9111 §4.2.2. A query mostly selects from data that writes to other URLs change. */
export const mayGuessLifetime = (url: URL): boolean => url.search === ""

/** A flight that has been silent for this long may never answer. */
export const MAX_SILENCE_MILLIS = 3000

/** What a caller who wants to join a flight needs to know of its present attempt. */
export interface InFlight {
  /** Since then, a write to its origin has ended or its entry has been invalidated. */
  readonly outdated: boolean
  readonly lastActivityAt: number
}

/** A read never gets an answer from before something that it must see. */
export const mayJoin = (
  { directives, mode }: { readonly mode: string; readonly directives: Directives },
  { lastActivityAt, outdated }: InFlight,
  now: number
): boolean => {
  const wantsLatest = mode === "no-store" || mode === "reload" || mode === "no-cache"
  const saysSo = directives.noStore || directives.noCache || directives.maxAgeMillis === 0
  return !outdated && !wantsLatest && !saysSo && now - lastActivityAt < MAX_SILENCE_MILLIS
}

/** With a jar, a response that sets the first cookie may already be its owner's, though no credential was sent. */
export const opensSession = (request: Fields, head: Head): boolean =>
  identifyingCookies(request.cookie) === undefined && !head.setCookies.every(isInfrastructureCookie)
