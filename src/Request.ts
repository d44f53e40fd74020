/** Immutable, reusable descriptions of a request and of how to read its answer. */
import { dual } from "effect/Function"
import * as Inspectable from "effect/Inspectable"
import * as Predicate from "effect/Predicate"
import * as check from "./internal/description/check.js"
import { requestOptions } from "./internal/description/requestOptions.js"
import type { Any, Freshness, Options, Priority, Request } from "./internal/description/types.js"
import * as Fx from "./internal/effect/index.js"
import { Headers, type UrlParams } from "./internal/effect/index.js"
import type { CacheMode } from "./internal/http/freshness.js"
import { redactUrl } from "./internal/http/url.js"
import * as Parser from "./Parser.js"

export type { Any, CacheMode, Freshness, Options, Priority, Request }

/** Where a request goes. A platform request brings its method, headers, parameters and body along. */
export type Input = string | URL | Fx.HttpClientRequest

type Base = Options & Pick<Any, "url" | "method" | "headers" | "urlParams" | "problem" | "home">

const noParams = Fx.fromPairs([])
const noOptions: Options = {}

class RequestImpl<A, E, R> extends Fx.Pipeable implements Request<A, E, R> {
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
  readonly staleIfError: Options["staleIfError"]
  readonly merge: Options["merge"]
  readonly retry: Options["retry"]
  readonly idempotent: Options["idempotent"]
  readonly redirect: Options["redirect"]
  readonly maxBodyBytes: Options["maxBodyBytes"]
  readonly parser: Parser.Parser<A, E, R>
  readonly problem: Error | undefined
  readonly home: string | undefined

  constructor(base: Base, parser: Parser.Parser<A, E, R>, options: Options = noOptions) {
    super()
    if (options !== noOptions) requestOptions.note(options)
    this.url = base.url
    this.method = options.method === undefined ? base.method : normaliseMethod(options.method)
    this.headers = mergeHeaders(base, options)
    const params = options.urlParams ? check.attempt(() => check.params("urlParams", options.urlParams)) : undefined
    const isBad = params instanceof check.Invalid
    this.urlParams =
      params === undefined || isBad ? base.urlParams : Fx.fromPairs([...Fx.toPairs(base.urlParams), ...params])
    this.problem = isBad ? params : base.problem
    this.body = options.body ?? base.body
    this.priority = options.priority ?? base.priority ?? "normal"
    this.tag = options.tag === undefined ? base.tag : options.tag
    this.cache = options.cache ?? base.cache
    this.cacheKey = options.cacheKey ?? base.cacheKey
    this.freshness = options.freshness ?? base.freshness
    this.staleIfError = options.staleIfError ?? base.staleIfError
    this.merge = options.merge ?? base.merge
    this.retry = options.retry ?? base.retry
    this.idempotent = options.idempotent ?? base.idempotent
    this.redirect = options.redirect ?? base.redirect
    this.maxBodyBytes = options.maxBodyBytes ?? base.maxBodyBytes
    this.parser = parser
    this.home = base.home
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
  const outdated =
    body !== undefined &&
    base.headers["content-type"] === (base.body?._tag === "Empty" ? undefined : base.body?.contentType)
  const kept = outdated ? Headers.remove(base.headers, "content-type") : base.headers
  if (headers === undefined) return kept
  return kept === Headers.empty ? Headers.fromInput(headers) : Headers.setAll(kept, headers)
}

const isPlatformRequest = (input: Input): input is Fx.HttpClientRequest => Predicate.hasProperty(input, Fx.REQUEST_ID)

const baseOf = (input: Input): Base =>
  isPlatformRequest(input) ? input : { url: String(input), method: "GET", headers: Headers.empty, urlParams: noParams }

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
export const schemaJson = <A, I, R>(input: Input, schema: Fx.Codec<A, I, R>, options?: Options): Request<A, never, R> =>
  make(input, Parser.schemaJson(schema), options)
