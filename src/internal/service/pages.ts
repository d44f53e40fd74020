/** Paging, as a function of the queue's `response`. */
import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import { hash } from "node:crypto"
import * as Request from "../../Request.js"
import type { Response } from "../../Response.js"
import { InvalidRequestError, NetworkError, type VolleyError } from "../../VolleyError.js"
import * as check from "../description/check.js"
import { knownNames } from "../description/unknownOptions.js"
import * as Fx from "../effect/index.js"
import { Headers } from "../effect/index.js"
import { linkTo } from "../http/links.js"
import { locate } from "../http/redirect.js"
import { acrossOrigins } from "../http/sharing.js"
import { hasScheme, parseHttpUrl, redactUrl, targetOf, underBase } from "../http/url.js"
import { payloadOf } from "../request/payload.js"
import { urlOf } from "../request/target.js"
import type { PageOptions, Service } from "./types.js"

const known = knownNames<PageOptions<unknown>>("pages", { next: 1, maxPages: 1 })

/** Equal for requests that ask the same. A cursor may be in the URL, a header or the body. */
const digestOf = (request: Request.Any, baseUrl: URL | undefined): string => {
  const content = payloadOf(request.body)?.content
  const body = content instanceof Uint8Array ? hash("sha256", content) : content && Math.random()
  const facts = [request.method, targetOf(urlOf(request, baseUrl)), Object.entries(request.headers), body]
  return hash("sha256", JSON.stringify(facts), "base64").slice(0, 16)
}

/** The same request at another URL. The queue leaves its credentials behind if that is at another origin. */
const movedTo = <A, E, R>(
  request: Request.Request<A, E, R>,
  url: URL,
  { settings }: Service
): Request.Request<A, E, R> => {
  const home = request.home ?? request.url
  // A user's own service knows nothing of `home`.
  const strips = settings === undefined && parseHttpUrl(home)?.origin !== url.origin
  const headers = strips ? Headers.fromInput(acrossOrigins(request.headers, [])) : request.headers
  return Request.withOptions(
    { ...request, url: url.href, urlParams: Fx.fromPairs([]), cacheKey: undefined, headers, home },
    {}
  )
}

/** A path from `next` is read as the first request's was, unless it plainly comes from the origin. */
const resolve = (given: string, from: Request.Any, page: string, base: URL | undefined): URL | undefined => {
  const usesBase = base !== undefined && !hasScheme(from.home ?? from.url)
  const isLink = !usesBase || given.startsWith("?") || given.startsWith(base.pathname.replace(/\/*$/, "/"))
  return isLink ? parseHttpUrl(given, page) : parseHttpUrl(underBase(given, base))
}

/** Gives the effect that fetches one more page, or undefined after the last. */
export const makePager = <A, E, R>(
  queue: Service,
  first: Request.Request<A, E, R>,
  options: PageOptions<A, E, R> = {}
) => {
  const { maxPages = Infinity, next } = options
  const base = queue.settings?.baseUrl
  const seen = new Set<string>()
  let [template, request, count] = [first, first, 0]
  let last: Response<A> | undefined

  const after = (response: Response<A>): Request.Request<A, E, R> | NetworkError | undefined => {
    const given = next ? next(response) : linkTo("next", response.headers.link)
    if (given === undefined || given === null || (next && given === "")) return undefined
    if (Predicate.hasProperty(given, "parser")) return (template = given)
    if (typeof given !== "string" && !(given instanceof URL))
      throw check.invalid("the result of next", "a URL or a Request", given)
    const url = next ? resolve(String(given), template, response.url, base) : locate(String(given), response.url)
    if (url !== undefined) return movedTo(template, url, queue)
    return new NetworkError({
      request,
      reason: `the next page, ${redactUrl(String(given))}, is not at an http or https URL`
    })
  }

  const following = () => {
    known.note(options)
    if (next !== undefined && typeof next !== "function") throw check.invalid("next", "a function", next)
    if (count >= check.count("maxPages", maxPages, 0)) return undefined
    if (last === undefined) return first
    seen.add(digestOf(request, base))
    const found = after(last)
    if (found === undefined || found instanceof NetworkError || !seen.has(digestOf(found, base))) return found
    return new NetworkError({ request, reason: `the pages go round in a circle, back to ${redactUrl(found.url)}` })
  }

  return Effect.suspend((): Effect.Effect<Response<A> | undefined, E | VolleyError, R> => {
    const found = check.attempt(following)
    if (found instanceof check.Invalid) return Effect.fail(new InvalidRequestError({ request, reason: found.message }))
    if (found === undefined) return Effect.succeed(undefined)
    if (found instanceof NetworkError) return Effect.fail(found)
    return Effect.map(queue.response(found), (response) => {
      ;[request, last, count] = [found, response, count + 1]
      return response
    })
  })
}
