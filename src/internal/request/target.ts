/** Where a request goes first, and with which headers. */
import type * as Request from "../../Request.js"
import { TEXT_BY_DEFAULT } from "../description/bodyInput.js"
import * as check from "../description/check.js"
import * as Fx from "../effect/index.js"
import { type Fields, isToken, withFields, without } from "../http/message.js"
import { acrossOrigins } from "../http/sharing.js"
import { basicCredentials, parseHttpUrl, redactUrl, targetOf, underBase } from "../http/url.js"
import { checkHeader } from "./headers.js"
import { type Payload, payloadOf } from "./payload.js"
import type { Settings } from "./settings.js"

/** What a request asks of one URL, before the rewriter, the jar and the Authenticator have had their say. */
export interface Target {
  readonly url: URL
  readonly method: string
  readonly headers: Fields
  readonly payload: Payload | undefined
  readonly cacheKey: string | undefined
}

const checkUrl = (name: string, text: string): URL => {
  const url = parseHttpUrl(text)
  if (url === undefined) throw check.invalid(name, "an absolute http or https URL", redactUrl(text))
  return url
}

/** Where a URL really goes. */
export const rewrite = (url: URL, { rewriteUrl }: Settings): URL => {
  if (rewriteUrl === undefined) return url
  const given = targetOf(url)
  const rewritten = rewriteUrl(given)
  if (rewritten === null || rewritten === undefined) throw new check.Invalid(`rewriteUrl blocked ${redactUrl(given)}`)
  return checkUrl("the result of rewriteUrl", String(rewritten))
}

export const urlOf = ({ url: text, urlParams }: Request.Any, baseUrl: URL | undefined): URL => {
  const url = checkUrl("the URL", underBase(text, baseUrl))
  // Appended as text: `searchParams.append` would re-encode the query that is already there, and break a signature.
  const pairs = Fx.toPairs(urlParams)
  if (pairs.length > 0) {
    const query = new URLSearchParams(pairs.map(([name, value]): [string, string] => [name, value]))
    url.search += `${url.search === "" ? "" : "&"}${String(query)}`
  }
  return url
}

/** What may go along to another origin: no credential, and none of the headers that are for the base alone. */
export const forOtherOrigin = (
  headers: Fields,
  { baseUrl, credentialHeaders, headers: plain, ownHeaders }: Settings
): Fields => {
  const harmless = acrossOrigins(headers, credentialHeaders)
  return baseUrl === undefined
    ? harmless
    : { ...plain, ...without(harmless, (name) => harmless[name] === ownHeaders[name]) }
}

/** `url` is the one whose origin they are meant for. */
const headersOf = (request: Request.Any, url: URL, payload: Payload | undefined, settings: Settings): Fields => {
  const { baseUrl, credentialHeaders } = settings
  const defaults = baseUrl === undefined || url.origin === baseUrl.origin ? settings.ownHeaders : settings.headers
  const basic = basicCredentials(url)
  if (request.headers === Fx.emptyHeaders && payload === undefined && basic === undefined) return defaults
  const headers = withFields(defaults)
  if (basic !== undefined) headers.authorization = basic
  const hasBetterType = payload?.type === TEXT_BY_DEFAULT && "content-type" in headers
  if (payload?.type && !hasBetterType)
    headers["content-type"] = checkHeader("content-type", payload.type, credentialHeaders)
  for (const [name, value] of Object.entries(request.headers))
    headers[name] = checkHeader(name, value, credentialHeaders)
  // Only the body knows its own boundary and length.
  if (payload?.type?.includes("boundary=") && headers["content-type"] === "multipart/form-data") {
    headers["content-type"] = payload.type
  }
  if (payload?.length !== undefined) headers["content-length"] = String(payload.length)
  return headers
}

export const firstTarget = (request: Request.Any, settings: Settings): Target => {
  const { cacheKey, method } = request
  if (method !== "GET" && (typeof method !== "string" || !isToken(method) || method === "CONNECT")) {
    throw check.invalid("method", "an HTTP method other than CONNECT", method)
  }
  const url = urlOf(request, settings.baseUrl)
  const home = request.home === undefined ? url : checkUrl("the URL", underBase(request.home, settings.baseUrl))
  const payload = payloadOf(request.body)
  const headers = headersOf(request, home, payload, settings)
  const isHome = home === url || rewrite(home, settings).origin === rewrite(url, settings).origin
  return { url, method, headers: isHome ? headers : forOtherOrigin(headers, settings), payload, cacheKey }
}
