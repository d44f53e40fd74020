/** Who may have a response. The cache, merging, redirects, paging and redaction all ask here. */
import { type Directives, parseCacheControl } from "./cacheControl.js"
import { type Fields, type Head, without } from "./message.js"
import { variesOnAnything } from "./vary.js"

const SAYS_SO = /auth|token|key|secret|sess|passw|passphrase|passcode|pwd|credential|cookie|jwt|bearer|signature/
const NAMES_NOBODY = /idempoten\w*[-_]?(key|token)|(websocket|surrogate)-key|keyword|author(?!i[sz])/g

/** Whether a lower-case name is that of a credential. `listed` are those that the user has named. */
export const isCredential = (name: string, listed: ReadonlyArray<string>): boolean =>
  (SAYS_SO.test(name) && SAYS_SO.test(name.replace(NAMES_NOBODY, ""))) || listed.includes(name)

/** A request's credentials as text, empty for none. Stored keys are digests of this, so its form is fixed. */
export const credentialsOf = (headers: Fields, listed: ReadonlyArray<string>): string =>
  Object.keys(headers)
    .filter((name) => isCredential(name, listed))
    .sort()
    .reduce((text, name) => `${text}${name}:${headers[name]}\n`, "")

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

/** What a newcomer needs to know of a flight that has set out. */
export interface Departure {
  /** Since then, a write to its origin has ended or its entry has been invalidated. */
  readonly outdated: boolean
  readonly lastActivityAt: number
}

/** A read never gets an answer from before something that it must see. */
export const mayJoin = (
  { directives, mode }: { readonly mode: string; readonly directives: Directives },
  { lastActivityAt, outdated }: Departure,
  now: number
): boolean => {
  const wantsLatest = mode === "no-store" || mode === "reload" || mode === "no-cache"
  const saysSo = directives.noStore || directives.noCache || directives.maxAgeMillis === 0
  return !outdated && !wantsLatest && !saysSo && now - lastActivityAt < MAX_SILENCE_MILLIS
}

/** With a jar, a response that sets the first cookie may already be its owner's, though no credential was sent. */
export const opensSession = (request: Fields, head: Head): boolean =>
  request.cookie === undefined && head.setCookies.length > 0
