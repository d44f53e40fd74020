/** Makes the request for a later page, from a link or from what the user's `next` gives. */
import * as Predicate from "effect/Predicate"
import * as Request from "../../Request.js"
import type { Response } from "../../Response.js"
import { NetworkError } from "../../VolleyError.js"
import * as check from "../description/check.js"
import { secretNames } from "../description/inputs.js"
import type { ParamsInput } from "../description/inputTypes.js"
import * as Fx from "../effect/index.js"
import { linkTo } from "../http/links.js"
import { credentialsInQuery, isSigned } from "../http/queryCredentials.js"
import { locate } from "../http/redirect.js"
import { acrossOrigins } from "../http/sharing.js"
import { hasScheme, parseHttpUrl, redactUrl, underBase } from "../http/url.js"
import type { Settings } from "../request/settings.js"
import { urlOf } from "../request/target.js"
import type { PageOptions } from "./types.js"

/** A page that has been fetched. */
export interface Page<A, E, R> {
  readonly request: Request.Request<A, E, R>
  readonly response: Response<A>
  /** The last request that the user made. Later pages have its options. */
  readonly template: Request.Request<A, E, R>
}

/** The query's parameters as they are written, so that those which stay are not encoded anew. */
const rawParams = (url: URL): Array<string> => (url.search === "" ? [] : url.search.slice(1).split("&"))

const nameOf = (rawParam: string): string => [...new URLSearchParams(rawParam).keys()][0] ?? ""

const withRawParams = (url: URL, params: ReadonlyArray<string>): URL => {
  const copy = new URL(url)
  copy.search = params.join("&")
  return copy
}

/** The same request at another URL. The queue leaves its credentials behind if that is at another origin. */
const movedTo = <A, E, R>(
  request: Request.Request<A, E, R>,
  url: URL,
  settings: Settings | undefined
): Request.Request<A, E, R> => {
  const home = request.home ?? request.url
  // A user's own service has no settings, and knows nothing of `home`.
  const strips = settings === undefined && parseHttpUrl(home)?.origin !== url.origin
  const headers = strips ? Fx.headersOf(acrossOrigins(request.headers, secretNames(request.headers))) : request.headers
  return Request.withOptions(
    { ...request, url: url.href, urlParams: Fx.fromPairs([]), cacheKey: undefined, headers, home },
    {}
  )
}

/** The same request with some parameters replaced, wherever it had them from. Null or undefined removes one. */
const withParamsReplaced = <A, E, R>(
  { request, template }: Page<A, E, R>,
  urlParams: ParamsInput,
  settings: Settings | undefined
): Request.Request<A, E, R> => {
  const names = new Set<string>()
  const pairs = check.params("the urlParams from next", urlParams, (_, name) => names.add(name))
  const url = urlOf(request, settings?.baseUrl)
  const kept = rawParams(url).filter((param) => !names.has(nameOf(param)))
  return Request.withOptions(movedTo(template, withRawParams(url, kept), settings), { urlParams: pairs })
}

/** A server behind a TLS proxy often writes its own links with `http:`. Following one would leave the credentials behind. */
const keepingHttps = (link: URL, page: string): URL => {
  const from = parseHttpUrl(page)
  if (link.protocol !== "http:" || from?.protocol !== "https:" || link.hostname !== from.hostname) return link
  if (link.port !== "" && link.port !== (from.port || "443")) return link
  return new URL(from.origin + link.pathname + link.search)
}

/** The query of `from` goes to every page at its origin that does not set those parameters itself. */
const keepingQuery = (url: URL, from: URL): URL => {
  if (url.origin !== from.origin) return url
  const missing = rawParams(from).filter((param) => !url.searchParams.has(nameOf(param)))
  return missing.length === 0 ? url : withRawParams(url, [...missing, ...rawParams(url)])
}

/** Many APIs leave the key out of their links, and answer a page without it with the public rows only. */
const keepingCredentials = (url: URL, template: Request.Any, settings: Settings | undefined): URL => {
  const asked = urlOf(template, settings?.baseUrl)
  if (isSigned(url) || isSigned(asked)) return url
  // The base's query is for every request, and so is often a key.
  const ofBase = settings?.baseUrl?.searchParams.keys() ?? []
  const names = credentialsInQuery(asked, [
    ...(settings?.credentialHeaders ?? []),
    ...(template.secretParams ?? []),
    ...ofBase
  ])
  const credentials = rawParams(asked).filter((param) => names.includes(nameOf(param).toLowerCase()))
  return keepingQuery(url, withRawParams(asked, credentials))
}

/** A path from `next` is read as the first request's was, unless it plainly comes from the origin. */
const resolveGiven = (given: string, page: string, base: URL | undefined): URL | undefined => {
  const isLink = base === undefined || given.startsWith("?") || given.startsWith(base.pathname.replace(/\/*$/, "/"))
  const url = isLink ? parseHttpUrl(given, page) : parseHttpUrl(underBase(given, base))
  if (url === undefined) return undefined
  const secure = keepingHttps(url, page)
  return base === undefined ? secure : keepingQuery(secure, base)
}

/** The request for the page after this one, or undefined after the last. It throws what is wrong with `next`. */
export const nextPage = <A, E, R>(
  page: Page<A, E, R>,
  next: PageOptions<A, E, R>["next"],
  settings: Settings | undefined
): Request.Request<A, E, R> | NetworkError | undefined => {
  const { request, response, template } = page
  const facts = { request, baseUrl: settings?.baseUrl }
  const goTo = (url: URL | undefined, written: string) =>
    url === undefined
      ? new NetworkError({ ...facts, reason: `the next page, ${redactUrl(written)}, is not at an http or https URL` })
      : movedTo(template, keepingCredentials(url, template, settings), settings)

  if (next === undefined) {
    const link = linkTo("next", response.headers.link)
    if (link === undefined) return undefined
    const url = locate(link, response.url)
    return goTo(url && keepingHttps(url, response.url), link)
  }

  const given = next(response)
  if (given === undefined || given === null || given === false || given === "") return undefined
  if (typeof given === "string" || given instanceof URL) {
    const base = hasScheme(request.home ?? request.url) ? undefined : settings?.baseUrl
    return goTo(resolveGiven(String(given), response.url, base), String(given))
  }
  if (given.parser !== undefined) return given
  // Any other member would be dropped in silence.
  if (Predicate.hasProperty(given, "urlParams") && Object.keys(given).length === 1) {
    return withParamsReplaced(page, given.urlParams, settings)
  }
  throw check.invalid("the result of next", "a URL, a Request or { urlParams }", given)
}
