/** Immutable, reusable descriptions of a request and of how to read its response. */
import { dual } from "effect/Function"
import * as Inspectable from "effect/Inspectable"
import * as Predicate from "effect/Predicate"
import { toBody } from "./internal/description/bodyInput.js"
import * as check from "./internal/description/check.js"
import { jsonBody, toHeaders } from "./internal/description/inputs.js"
import { isSecretParam } from "./internal/description/paramValues.js"
import { policyOf } from "./internal/description/policy.js"
import { requestOptions } from "./internal/description/requestOptions.js"
import type { Any, Freshness, Options, Priority, Request, UploadProgress } from "./internal/description/types.js"
import * as Fx from "./internal/effect/index.js"
import type { Headers, UrlParams } from "./internal/effect/index.js"
import type { CacheMode } from "./internal/http/freshness.js"
import { without } from "./internal/http/message.js"
import { redactUrl } from "./internal/http/url.js"
import type { AnySchema } from "./internal/parse/schema.js"
import * as Parser from "./Parser.js"

export type { Any, CacheMode, Freshness, Options, Priority, Request, UploadProgress }

/** Where a request goes. A platform request brings its method, headers, parameters and body along. */
export type Input = string | URL | Fx.HttpClientRequest

type Base = Omit<Options, "retry" | "body"> &
  Pick<Any, "body" | "secretParams"> &
  Pick<Any, "url" | "method" | "headers" | "urlParams" | "retry" | "problem" | "home">

const noParams = Fx.fromPairs([])
const noOptions: Options = {}

class RequestImpl<A, E, R> extends Fx.Pipeable implements Request<A, E, R> {
  readonly url: string
  readonly method: string
  readonly headers: Headers.Headers
  readonly urlParams: UrlParams.UrlParams
  readonly body: Any["body"]
  readonly onUploadProgress: Options["onUploadProgress"]
  readonly priority: Priority
  readonly tag: unknown
  readonly cache: Options["cache"]
  readonly cacheKey: Options["cacheKey"]
  readonly freshness: Options["freshness"]
  readonly staleIfError: Options["staleIfError"]
  readonly merge: Options["merge"]
  readonly retry: Any["retry"]
  readonly isRefusal: Options["isRefusal"]
  readonly timeout: Options["timeout"]
  readonly idempotent: Options["idempotent"]
  readonly redirect: Options["redirect"]
  readonly maxBodyBytes: Options["maxBodyBytes"]
  readonly parser: Parser.Parser<A, E, R>
  readonly problem: Error | undefined
  readonly secretParams: Any["secretParams"]
  readonly home: string | undefined

  constructor(base: Base, parser: Parser.Parser<A, E, R>, options: Options = noOptions) {
    super()
    if (options !== noOptions) requestOptions.note(options)
    const params = paramsOf(base, options)
    const body = bodyOf(options)
    const retry = options.retry ?? base.retry
    this.url = base.url
    this.method = options.method === undefined ? base.method : normaliseMethod(options.method)
    this.headers = mergeHeaders(base, options, body !== undefined)
    this.urlParams = params instanceof check.Invalid ? base.urlParams : params.urlParams
    this.body = body instanceof check.Invalid ? undefined : (body ?? base.body)
    this.onUploadProgress = options.onUploadProgress ?? base.onUploadProgress
    this.problem = problemIn(params) ?? problemIn(body) ?? base.problem
    this.priority = options.priority ?? base.priority ?? "normal"
    this.tag = options.tag === undefined ? base.tag : options.tag
    this.cache = options.cache ?? base.cache
    this.cacheKey = options.cacheKey ?? base.cacheKey
    this.freshness = options.freshness ?? base.freshness
    this.staleIfError = options.staleIfError ?? base.staleIfError
    this.merge = options.merge ?? base.merge
    this.retry = retry === undefined ? undefined : policyOf(retry)
    this.isRefusal = options.isRefusal ?? base.isRefusal
    this.timeout = options.timeout ?? base.timeout
    this.idempotent = options.idempotent ?? base.idempotent
    this.redirect = options.redirect ?? base.redirect
    this.maxBodyBytes = options.maxBodyBytes ?? base.maxBodyBytes
    this.parser = parser
    this.secretParams = params instanceof check.Invalid ? base.secretParams : params.secretParams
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

const problemIn = (result: unknown) => (result instanceof check.Invalid ? result : undefined)

const paramsOf = (base: Base, { urlParams }: Options): Pick<Any, "urlParams" | "secretParams"> | check.Invalid => {
  if (!urlParams) return base
  let { secretParams } = base
  const noteSecret = (value: unknown, name: string): void => {
    if (isSecretParam(value)) secretParams = [...(secretParams ?? []), name]
  }
  return check.attempt(() => {
    const added = check.params("urlParams", urlParams, noteSecret)
    return { urlParams: Fx.fromPairs([...Fx.toPairs(base.urlParams), ...added]), secretParams }
  })
}

/** The body that the options give, if they give one. */
const bodyOf = ({ body, json }: Options): Any["body"] | check.Invalid => {
  if (json === undefined) return body === undefined || body === null ? undefined : check.attempt(() => toBody(body))
  return body === undefined ? check.attempt(() => jsonBody(json)) : new check.Invalid("give body or json, but not both")
}

const mergeHeaders = (base: Base, { headers }: Options, hasNewBody: boolean): Headers.Headers => {
  // A platform request carries its body's type as a header, which must not outlive that body.
  const outdated =
    hasNewBody && base.headers["content-type"] === (base.body?._tag === "Empty" ? undefined : base.body?.contentType)
  const kept = outdated ? Fx.headersOf(without(base.headers, (name) => name === "content-type")) : base.headers
  const keepsAny = Object.keys(kept).length > 0
  // The queue has less to check for a request that has this very object.
  if (headers === undefined) return keepsAny ? kept : Fx.emptyHeaders
  return keepsAny ? Fx.headersOf({ ...kept, ...toHeaders(headers) }) : toHeaders(headers)
}

const isPlatformRequest = (input: Input): input is Fx.HttpClientRequest => Predicate.hasProperty(input, Fx.REQUEST_ID)

const baseOf = (input: Input): Base =>
  isPlatformRequest(input)
    ? input
    : { url: String(input), method: "GET", headers: Fx.emptyHeaders, urlParams: noParams }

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

/** A request for JSON that a schema checks and decodes: one of Effect's, or a Standard Schema such as zod's. */
export const schemaJson = <A, I = unknown, R = never>(
  input: Input,
  schema: AnySchema<A, I, R>,
  options?: Options
): Request<A, never, R> => make(input, Parser.schemaJson(schema), options)
