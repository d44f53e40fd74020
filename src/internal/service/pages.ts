/** Paging, as a function of the queue's `response`: when it goes on, and when the pages go round in a circle. */
import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import * as Stream from "effect/Stream"
import { hash } from "node:crypto"
import * as Request from "../../Request.js"
import type { Response } from "../../Response.js"
import { InvalidRequestError, NetworkError, type VolleyError } from "../../VolleyError.js"
import { objectIdOf } from "../collections/objectId.js"
import * as check from "../description/check.js"
import { shownUrl } from "../description/shownUrl.js"
import { knownNames } from "../description/unknownOptions.js"
import * as Fx from "../effect/index.js"
import { isRead, noBytes } from "../http/message.js"
import { namesOneRequest } from "../http/sharing.js"
import { targetOf } from "../http/url.js"
import { payloadOf } from "../request/payload.js"
import { isTurnedDown } from "../request/resend.js"
import { urlOf } from "../request/target.js"
import { nextPage, type Page } from "./nextPage.js"
import { pageWatch } from "./response.js"
import type { PageOptions, Service } from "./types.js"

const known = knownNames<PageOptions<unknown>>("pages", { next: 1, maxPages: 1 })

const digestOf = (content: string | Uint8Array): string => hash("sha256", content, "base64").slice(0, 16)

/** A Blob or a stream cannot be read here, so it is equal only to itself. */
const bodyFactsOf = (body: Request.Any["body"]): unknown => {
  const content = payloadOf(body)?.content
  if (content instanceof Uint8Array) return digestOf(content)
  if (body === undefined || content === undefined) return undefined
  const source: unknown = "formData" in body ? body.formData : "body" in body ? body.body : body
  const factsOf = (value: unknown) => (Predicate.isObject(value) ? objectIdOf(value) : value)
  return source instanceof FormData ? [...source].flat().map(factsOf) : factsOf(source)
}

/** Equal for requests that ask the same. A cursor may be in the URL, a header or the body. */
const requestDigest = (request: Request.Any, baseUrl: URL | undefined): string => {
  const telling = Object.entries(request.headers).filter(([name]) => !namesOneRequest(name))
  const headers = telling.map(([name, value]) => [name, check.reveal(value)])
  const url = targetOf(urlOf(request, baseUrl))
  return digestOf(JSON.stringify([request.method, url, headers, bodyFactsOf(request.body)]))
}

const wasNotServed = (error: VolleyError): boolean =>
  error._tag === "NoConnectionError" || ("response" in error && isTurnedDown(error.response.status))

/** What paging has to know of a page if the request for it may be repeated. */
interface Watched {
  /** Of its bytes. Its value cannot tell, since a parser may leave things out. */
  readonly bodyDigest: string
  /** An attempt before the one that brought it may have been served. */
  readonly followsLoss: boolean
}

/** A scroll keeps its place on the server. If one of its answers is lost, a retry would get the page after that one. */
const fetchWatched = <A, E, R>(queue: Service, request: Request.Request<A, E, R>, isScroll: boolean) => {
  let body = noBytes
  let followsLoss = false
  // Requests that a callback makes meanwhile are heard too, but the page itself ends last.
  const onBody = (bytes: Uint8Array) => {
    body = bytes
  }
  const allowsRetry = (error: VolleyError) => {
    if (wasNotServed(error)) return true
    if (isScroll) return false
    followsLoss = true
    return true
  }
  const fetching = Fx.locally(queue.response(request), pageWatch, { onBody, allowsRetry })
  return Effect.map(fetching, (response) => ({ response, bodyDigest: digestOf(body), followsLoss }))
}

/** A repeated request is to get a new answer, which a stored or a shared one is not. */
const pastTheCache = <A, E, R>(request: Request.Request<A, E, R>) =>
  request.cache === "only-if-cached" ? request : Request.withOptions(request, { cache: "no-store", merge: false })

/** That a request is a scroll's shows only when it is repeated, and by then it may have been retried. */
const lostPage = (request: Request.Any, baseUrl: URL | undefined) => {
  const facts = { request, baseUrl }
  return new NetworkError({
    ...facts,
    reason: "a retry may have skipped a page of this scroll; read it from its start"
  })
}

const circle = (request: Request.Any, to: Request.Any, baseUrl: URL | undefined) => {
  const facts = { request, baseUrl }
  return new NetworkError({ ...facts, reason: `the pages go round in a circle, back to ${shownUrl(to, baseUrl)}` })
}

type DigestedPage<A, E, R> = Page<A, E, R> & Watched

/** Gives the effect that fetches one more page, or undefined after the last. */
export const makePager = <A, E, R>(
  queue: Service,
  first: Request.Request<A, E, R>,
  options: PageOptions<A, E, R> = {}
): Effect.Effect<Response<A> | undefined, E | VolleyError, R> => {
  type Fetch = Effect.Effect<Response<A> | undefined, E | VolleyError, R>
  const { maxPages = Infinity, next } = options
  const settings = queue.settings?.()
  const baseUrl = settings?.baseUrl
  const seenRequests = new Set<string>()
  const seenAnswers = new Set<string>()
  let last: DigestedPage<A, E, R> | undefined
  let count = 0

  const fetchPage = (request: Request.Request<A, E, R>, repeats?: string): Fetch => {
    const sent = repeats === undefined ? request : pastTheCache(request)
    // Only `next` may repeat a request.
    const fetching =
      next !== undefined
        ? fetchWatched(queue, sent, repeats !== undefined)
        : Effect.map(queue.response(sent), (response) => ({ response, bodyDigest: "", followsLoss: false }))
    return Effect.flatMap(fetching, ({ bodyDigest, followsLoss, response }) => {
      const isSameAnswer = repeats !== undefined && seenAnswers.has(repeats + bodyDigest)
      if (isSameAnswer) return Effect.fail(circle(request, request, baseUrl))
      const isUsersOwn = request.home === undefined
      const template = isUsersOwn || last === undefined ? request : last.template
      last = { request, response, template, bodyDigest, followsLoss }
      count++
      return Effect.succeed(response)
    })
  }

  const fetchAfter = (page: DigestedPage<A, E, R>): Fetch => {
    const { bodyDigest, request } = page
    const lastAsked = requestDigest(request, baseUrl)
    seenRequests.add(lastAsked)
    if (next !== undefined) seenAnswers.add(lastAsked + bodyDigest)
    const found = nextPage(page, next, settings)
    if (found === undefined) return Effect.succeed(undefined)
    if (found instanceof NetworkError) return Effect.fail(found)
    const asked = requestDigest(found, baseUrl)
    if (!seenRequests.has(asked)) return fetchPage(found)
    // A link back, or a GET of an earlier page, is a circle whatever it answers: a timestamp in the body must not make
    // it endless.
    const mayBeScroll = next !== undefined && (asked === lastAsked || !isRead(found.method))
    if (!mayBeScroll) return Effect.fail(circle(request, found, baseUrl))
    return page.followsLoss && asked === lastAsked ? Effect.fail(lostPage(request, baseUrl)) : fetchPage(found, asked)
  }

  const fetchNext = (): Fetch => {
    known.note(options)
    if (next !== undefined && typeof next !== "function") throw check.invalid("next", "a function", next)
    if (count >= check.count("maxPages", maxPages, 0)) return Effect.succeed(undefined)
    return last === undefined ? fetchPage(first) : fetchAfter(last)
  }

  return Effect.suspend(() => {
    const fetching = check.attempt(fetchNext)
    if (!(fetching instanceof check.Invalid)) return fetching
    const facts = { request: last?.request ?? first, baseUrl }
    return Effect.fail(new InvalidRequestError({ ...facts, reason: fetching.message }))
  })
}

/** Each run of the stream starts at the first page. */
export const pageStream = <A, E, R>(
  queue: Service,
  first: Request.Request<A, E, R>,
  options?: PageOptions<A, E, R>
): Stream.Stream<Response<A>, E | VolleyError, R> =>
  Stream.unwrap(Effect.sync(() => Fx.streamOf(makePager(queue, first, options))))
