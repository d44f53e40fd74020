/** Reads fetch's arguments. */
import * as Parser from "../../Parser.js"
import * as Volley from "../../Request.js"
import type { RetryPolicy } from "../../RetryPolicy.js"
import { rawBody, textBody } from "../effect/index.js"
import { refererOf } from "../http/referrer.js"
import { parseHttpUrl } from "../http/url.js"
import { onAbort, type Signal } from "./signal.js"

/** What the global `fetch` takes as its second argument, with the members that Node's types leave out. */
export interface FetchInit extends Omit<RequestInit, "cache" | "priority"> {
  readonly cache?: Volley.CacheMode | undefined
  readonly priority?: Volley.Priority | "auto" | undefined
}

/** The members that the global `Request` is to check. They are read one by one, since they may be inherited. */
const MEMBERS = [
  "body",
  "credentials",
  "duplex",
  "headers",
  "integrity",
  "keepalive",
  "method",
  "mode",
  "redirect",
  "referrer",
  "referrerPolicy",
  "window"
] as const

const isStream = (body: unknown): boolean => typeof body === "object" && body !== null && Symbol.asyncIterator in body

/** Takes a Request's body unless it was made from a stream, which Fetch refuses in this mode and shows in no other way. */
const unlessStreamed = (request: Request): Request | undefined => {
  try {
    return new Request(request, { method: "POST", mode: "no-cors" })
  } catch {
    return undefined
  }
}

/** The body in a form that keeps its length and can be resent, where it has one. */
const bodyOf = async (request: Request, given: unknown, signal: Signal | undefined) => {
  if (request.body === null) return undefined
  if (given instanceof Blob || given instanceof FormData) return rawBody(given)
  const whole = isStream(given) ? undefined : given === undefined ? unlessStreamed(request) : request
  if (whole === undefined) return rawBody(request.body)
  let stopListening = () => {}
  const aborted = new Promise<never>((_, reject) => {
    stopListening = onAbort(signal, reject)
  })
  return rawBody(await Promise.race([whole.arrayBuffer(), aborted]).finally(stopListening))
}

const headersOf = ({ headers, referrer, referrerPolicy, url }: Request): Record<string, string> => {
  const fields = Object.fromEntries(headers)
  delete fields.host
  const from = parseHttpUrl(referrer)
  const referer = from && refererOf(from, new URL(url), referrerPolicy)
  return referer === undefined ? fields : { referer, ...fields }
}

const PLAIN_URL = /^https?:\/\/[^@]*$/

/** The usual call, in which a global `Request` would find nothing wrong, and cost as much as a cache hit. */
const plainly = (url: string, { body, headers, method = "GET", ...rest }: Record<string, unknown>) => {
  const mayHaveBody = method === "POST" || method === "PUT" || method === "PATCH" || method === "DELETE"
  const isPlain = body === undefined ? mayHaveBody || method === "GET" : mayHaveBody && typeof body === "string"
  if (!isPlain || Object.keys(rest).length > 0 || !PLAIN_URL.test(url) || !URL.canParse(url)) return undefined
  const fields = headers === undefined ? undefined : Object.fromEntries(new Headers(headers as RequestInit["headers"]))
  delete fields?.host
  const text = typeof body === "string" ? textBody(body, "text/plain;charset=UTF-8") : undefined
  return { method: String(method), headers: fields, body: text }
}

/** Any other goes through the global `Request`, so that the same arguments are refused, in the same words. */
export const describe = async (
  input: string | Request,
  init: FetchInit,
  retry: RetryPolicy,
  signal: Signal | undefined
) => {
  if (init.dispatcher !== undefined) throw new TypeError("use the tls, proxy or stack option in place of a dispatcher")
  const given: Record<string, unknown> = {}
  for (const name of MEMBERS) if (init[name] !== undefined) given[name] = init[name]
  const { body, cache } = init
  const priority = init.priority === "auto" ? undefined : init.priority
  if (typeof input === "string") {
    const plain = plainly(input, given)
    if (plain)
      return { described: Volley.make(input, Parser.discard, { cache, priority, retry, ...plain }), integrity: "" }
  }
  // The global Request would start to read files into memory.
  if (body instanceof Blob || body instanceof FormData) given.body = new Uint8Array()
  // Any member at all resets a Request's referrer.
  if (typeof input !== "string" && Object.keys(given).length === 0) {
    Object.assign(given, { referrer: input.referrer, referrerPolicy: input.referrerPolicy })
  }
  // Outside a browser "only-if-cached" needs no same-origin mode, and the caller's signal is watched directly.
  const request = new Request(input, { ...given, signal: null })
  const described = Volley.make(request.url, Parser.discard, {
    method: request.method,
    headers: headersOf(request),
    body: await bodyOf(request, body ?? undefined, signal),
    cache: cache ?? request.cache,
    redirect: request.redirect,
    priority,
    retry
  })
  return { described, integrity: request.integrity }
}
