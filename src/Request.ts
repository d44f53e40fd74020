/** Immutable, reusable descriptions of a request and of how to read its answer. */
import * as Headers from "@effect/platform/Headers"
import type * as HttpBody from "@effect/platform/HttpBody"
import type { HttpClientRequest } from "@effect/platform/HttpClientRequest"
import * as UrlParams from "@effect/platform/UrlParams"
import type * as Duration from "effect/Duration"
import { dual } from "effect/Function"
import * as Inspectable from "effect/Inspectable"
import * as Pipeable from "effect/Pipeable"
import * as Predicate from "effect/Predicate"
import type * as Schema from "effect/Schema"
import * as check from "./internal/check.js"
import type { CacheMode } from "./internal/http/reuse.js"
import { redactUrl } from "./internal/http/url.js"
import * as Parser from "./Parser.js"
import type { RawResponse } from "./Response.js"
import type { RetryPolicy } from "./RetryPolicy.js"

export type { CacheMode }

/** Requests go out in this order, first in first out within each. */
export type Priority = "immediate" | "high" | "normal" | "low"

/** Lifetimes counted from when a response arrived, in place of what its headers say. */
export interface Freshness {
  /** Until then the response is served with no request. */
  readonly soft: Duration.DurationInput
  /** Until then it is served at once and refreshed behind the caller. Default: the same as `soft`. */
  readonly hard?: Duration.DurationInput | undefined
}

/** Where a request goes. A platform request brings its method, headers, parameters and body along. */
export type Input = string | URL | HttpClientRequest

/** Everything about a request but its URL and parser. A bad value fails it with an `InvalidRequestError` when run. */
export interface Options {
  /** Any method token. Default GET. */
  readonly method?: string | undefined
  /** Merged over the headers that are already there. */
  readonly headers?: Headers.Input | undefined
  /** Appended to the query. Null and undefined values are left out. */
  readonly urlParams?: UrlParams.Input | undefined
  readonly body?: HttpBody.HttpBody | undefined
  /** Default "normal". */
  readonly priority?: Priority | undefined
  /** Any value; `RequestQueue.cancel` matches it with `Equal.equals`. */
  readonly tag?: unknown
  /** Default "default". */
  readonly cache?: CacheMode | undefined
  /** Replaces the URL in the cache key. It is also how a POST opts into caching. */
  readonly cacheKey?: string | undefined
  /** Overrides the headers of any response below 400. A function may return undefined to let them decide. */
  readonly freshness?: Freshness | ((response: RawResponse) => Freshness | undefined) | undefined
  /** Shares a flight with equal requests. Default true for GET and HEAD. */
  readonly merge?: boolean | undefined
  /** Default: the queue's. */
  readonly retry?: RetryPolicy | undefined
  /** Allows resending. Default: by method, as RFC 9110 defines it. */
  readonly idempotent?: boolean | undefined
  /** "manual" hands a redirect to the parser, and "error" fails on one. Default "follow". */
  readonly redirect?: "follow" | "manual" | "error" | undefined
  /** The limit on a buffered body, after decompression. Default: the queue's. */
  readonly maxBodyBytes?: number | undefined
}

/** A request whose answer is an `A`. Its parser may fail with an `E` and need an `R`. */
export interface Request<out A, out E = never, out R = never> extends Options, Pipeable.Pipeable {
  /** As it was given, without `urlParams`. */
  readonly url: string
  readonly method: string
  readonly headers: Headers.Headers
  readonly urlParams: UrlParams.UrlParams
  readonly priority: Priority
  readonly parser: Parser.Parser<A, E, R>
  /** @internal What is wrong with its parameters, which fails it when it is run. */
  readonly problem?: check.Invalid | undefined
}

/** A request of any type, as errors and filters see it. */
export type Any = Request<unknown, unknown, unknown>

type Base = Options & Pick<Any, "url" | "method" | "headers" | "urlParams" | "problem">

class RequestImpl<A, E, R> extends Pipeable.Class() implements Request<A, E, R> {
  readonly url: string
  readonly method: string
  readonly headers: Headers.Headers
  readonly urlParams: UrlParams.UrlParams
  readonly body: Options["body"]
  readonly priority: Priority
  readonly tag: unknown
  readonly cache: Options["cache"]
  readonly cacheKey: Options["cacheKey"]
  readonly freshness: Options["freshness"]
  readonly merge: Options["merge"]
  readonly retry: Options["retry"]
  readonly idempotent: Options["idempotent"]
  readonly redirect: Options["redirect"]
  readonly maxBodyBytes: Options["maxBodyBytes"]
  readonly parser: Parser.Parser<A, E, R>
  readonly problem: check.Invalid | undefined

  constructor(base: Base, parser: Parser.Parser<A, E, R>, options: Options = {}) {
    super()
    this.url = base.url
    this.method = options.method === undefined ? base.method : normaliseMethod(options.method)
    this.headers = mergeHeaders(base, options)
    const params = options.urlParams ? check.attempt(() => check.params("urlParams", options.urlParams)) : undefined
    const isBad = params instanceof check.Invalid
    this.urlParams = params === undefined || isBad ? base.urlParams : [...base.urlParams, ...params]
    this.problem = isBad ? params : base.problem
    this.body = options.body ?? base.body
    this.priority = options.priority ?? base.priority ?? "normal"
    this.tag = options.tag === undefined ? base.tag : options.tag
    this.cache = options.cache ?? base.cache
    this.cacheKey = options.cacheKey ?? base.cacheKey
    this.freshness = options.freshness ?? base.freshness
    this.merge = options.merge ?? base.merge
    this.retry = options.retry ?? base.retry
    this.idempotent = options.idempotent ?? base.idempotent
    this.redirect = options.redirect ?? base.redirect
    this.maxBodyBytes = options.maxBodyBytes ?? base.maxBodyBytes
    this.parser = parser
  }

  /** What a logger gets to see: no headers, body or query values. */
  toJSON(): unknown {
    return { _id: "effect-volley/Request", method: this.method, url: redactUrl(this.url), priority: this.priority }
  }

  [Inspectable.NodeInspectSymbol](): unknown {
    return this.toJSON()
  }
}

/** Methods are case-sensitive, but nobody who writes "post" means anything but POST. */
const normaliseMethod = (method: string): string =>
  /^(get|head|post|put|patch|delete|options|trace|connect)$/i.test(method) ? method.toUpperCase() : method

const mergeHeaders = (base: Base, { body, headers }: Options): Headers.Headers => {
  // A platform request carries its body's type as a header, which must not outlive that body.
  const outdated = body !== undefined && base.headers["content-type"] === base.body?.contentType
  const kept = outdated ? Headers.remove(base.headers, "content-type") : base.headers
  if (headers === undefined) return kept
  return kept === Headers.empty ? Headers.fromInput(headers) : Headers.setAll(kept, headers)
}

const isPlatformRequest = (input: Input): input is HttpClientRequest =>
  Predicate.hasProperty(input, Symbol.for("@effect/platform/HttpClientRequest"))

const baseOf = (input: Input): Base =>
  isPlatformRequest(input)
    ? input
    : { url: String(input), method: "GET", headers: Headers.empty, urlParams: UrlParams.empty }

/** A request that is read by the given parser. */
export const make = <A, E, R>(input: Input, parser: Parser.Parser<A, E, R>, options?: Options): Request<A, E, R> =>
  new RequestImpl(baseOf(input), parser, options)

/** A copy with some options changed. Headers are merged and parameters appended. */
export const withOptions: {
  (options: Options): <A, E, R>(self: Request<A, E, R>) => Request<A, E, R>
  <A, E, R>(self: Request<A, E, R>, options: Options): Request<A, E, R>
} = dual(2, <A, E, R>(self: Request<A, E, R>, options: Options) => new RequestImpl(self, self.parser, options))

/** A request for the body decoded as text. */
export const text = (input: Input, options?: Options): Request<string> => make(input, Parser.text, options)

/** A request for the body's exact bytes. */
export const bytes = (input: Input, options?: Options): Request<Uint8Array> => make(input, Parser.bytes, options)

/** A request for any JSON value. */
export const json = (input: Input, options?: Options): Request<unknown> => make(input, Parser.json, options)

/** A request for JSON that a Schema checks and decodes. */
export const schemaJson = <A, I, R>(
  input: Input,
  schema: Schema.Schema<A, I, R>,
  options?: Options
): Request<A, never, R> => make(input, Parser.schemaJson(schema), options)
