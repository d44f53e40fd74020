import * as HttpBody from "@effect/platform/HttpBody"
import * as Parser from "../../Parser.js"
import * as Volley from "../../Request.js"
import type { RetryPolicy } from "../../RetryPolicy.js"

/** What the global `fetch` takes as its second argument, with the members that Node's types leave out. */
export interface FetchInit extends RequestInit {
  readonly cache?: Volley.CacheMode | undefined
  readonly priority?: Volley.Priority | "auto" | undefined
}

/** The body in a form that keeps its length and can be resent, where it has one. */
const bodyOf = async (request: Request, given: RequestInit["body"]): Promise<HttpBody.HttpBody | undefined> => {
  if (request.body === null) return undefined
  if (given instanceof Blob) return HttpBody.raw(given)
  if (typeof given === "object" && given !== null && Symbol.asyncIterator in given) return HttpBody.raw(request.body)
  return HttpBody.raw(await request.arrayBuffer())
}

/** Reads fetch's arguments through the global `Request`, so that the same ones are refused, in the same words. */
export const describe = async (input: string | URL | Request, init: FetchInit, retry: RetryPolicy) => {
  if (init.dispatcher !== undefined) throw new TypeError("use the tls, proxy or stack option in place of a dispatcher")
  // Outside a browser "only-if-cached" needs no same-origin mode, and the caller's signal is watched directly.
  const { cache, priority, ...rest } = init
  const request = new Request(input, { ...rest, signal: null })
  const described = Volley.make(request.url, Parser.discard, {
    method: request.method,
    headers: request.headers,
    body: await bodyOf(request, init.body),
    cache: cache ?? request.cache,
    redirect: request.redirect,
    priority: priority === "auto" ? undefined : priority,
    retry
  })
  return { described, integrity: request.integrity }
}
