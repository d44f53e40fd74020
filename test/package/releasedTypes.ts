/**
 * A program written against the types of the first releases, which must compile for good. docs.js compiles it.
 * Add to it, but change nothing that is here.
 */
import { type Headers, HttpBody, type HttpClient, type UrlParams } from "@effect/platform"
import { Effect, Layer, pipe, Schedule, Schema, Stream } from "effect"
import type { Response, VolleyError } from "effect-volley"
import { Authenticator, Body, Cache, Client, Delivery, HttpStack, Network, Parser, Request } from "effect-volley"
import { RequestQueue, RetryPolicy, Volley } from "effect-volley"
import { expectTypeOf } from "vitest"

type Queue = RequestQueue.RequestQueue
type Invalid = VolleyError.InvalidRequestError
type Mine = { readonly _tag: "Mine" }
const unused = Effect.die("unused")
const rejects = () => Promise.reject(new Error("unused"))

// The user's own implementations, with only the members that were released.
const cache: Cache.Service = { get: () => unused, set: () => unused, remove: () => unused, keys: () => unused }
const stack: HttpStack.Service = { send: () => unused }
const network: Network.Service = { perform: () => unused }
const delivery: Delivery.Service = { post: (deliver) => deliver }

const queue: RequestQueue.Service = {
  execute: () => unused,
  response: () => unused,
  stream: () => Stream.empty,
  add: () => unused,
  download: () => unused,
  cancel: () => unused,
  cancelWhere: () => unused,
  invalidate: () => unused,
  invalidatePrefix: () => unused,
  clearCache: unused,
  pause: unused,
  resume: unused,
  awaitIdle: unused,
  events: Stream.empty
}

const client: Client.Client = { fetch, execute: rejects, response: rejects, close: rejects }

export const clients: Array<Client.Full> = [
  Client.make(),
  {
    ...client,
    pages: async function* () {},
    download: rejects,
    cancel: rejects,
    cacheEntries: async function* () {},
    invalidate: rejects,
    invalidatePrefix: rejects,
    clearCache: rejects,
    [Symbol.asyncDispose]: rejects
  }
]

class Tokens implements Authenticator.Authenticator {
  readonly origins = ["https://a.test"]
  readonly getToken = Effect.succeed("token")
}

// Layers and their options
const authenticator: Authenticator.Authenticator = Authenticator.make(new Tokens())
const intercept: RequestQueue.Intercept = (request, next) => next(request)
const queueOptions: RequestQueue.Options = { authenticator, intercept, retry: RetryPolicy.none }
const failing: Layer.Layer<Cache.Cache, Mine> = Layer.succeed(Cache.Cache, cache)
const options: Volley.Options<Mine> = {
  ...queueOptions,
  cache: failing,
  stack: Layer.succeed(HttpStack.HttpStack, stack)
}

export interface AppOptions extends Volley.Options {
  readonly name: string
}

export const own: Layer.Layer<Queue> = Layer.succeed(RequestQueue.RequestQueue, queue)
export const byHand: Layer.Layer<Queue, Invalid | Mine> = Layer.provide(
  RequestQueue.layer(queueOptions),
  Layer.mergeAll(failing, Layer.succeed(Network.Network, network), Layer.succeed(Delivery.Delivery, delivery))
)
export const wrapped = <E>(given: Volley.Options<E>): Layer.Layer<Queue, E | Invalid> => Volley.layer<E>(given)
export const inferred = <E>(given: Volley.Options<E>): Layer.Layer<Queue, E | Invalid> => Volley.layer(given)

expectTypeOf(Volley.layer(options)).toEqualTypeOf<Layer.Layer<Queue, Mine | Invalid>>()
expectTypeOf(Volley.layer<Mine>({ stack: "fetch" })).toEqualTypeOf<Layer.Layer<Queue, Mine | Invalid>>()
expectTypeOf(pipe(options, Volley.layer)).toEqualTypeOf<Layer.Layer<Queue, Mine | Invalid>>()
expectTypeOf(Volley.layer(Volley.classic)).toEqualTypeOf<Layer.Layer<Queue, Invalid>>()
expectTypeOf(Volley.layerHttpClient<Mine>(options)).toEqualTypeOf<
  Layer.Layer<Queue | HttpClient.HttpClient, Mine | Invalid>
>()
Client.make(options)

// Requests
declare const headers: Headers.Input
declare const urlParams: UrlParams.Input
const retry = RetryPolicy.make({ schedule: Schedule.recurs(1) })
const request = Request.schemaJson<number, string, never>("", Schema.NumberFromString, { headers, urlParams, retry })

expectTypeOf(request.retry).toEqualTypeOf<RetryPolicy.RetryPolicy | undefined>()
expectTypeOf(request.headers).toEqualTypeOf<Headers.Headers>()
Request.text("", request)
Request.withOptions(request, { body: HttpBody.text("") })
Body.form(urlParams)

export const decoding = <A, I, R>(schema: Schema.Schema<A, I, R>): Parser.Parser<A, never, R> =>
  Parser.decode(Parser.schemaJson(schema), schema)
export const byShape = <S extends Schema.Schema.AnyNoContext>(schema: S): Request.Request<Schema.Schema.Type<S>> =>
  Request.schemaJson("", schema)

// Paging and downloads
type Pages<A, E = never, R = never> = Stream.Stream<Response.Response<A>, E | VolleyError.VolleyError, R | Queue>
const paging: RequestQueue.PageOptions<number> = { next: ({ value }) => (value > 0 ? request : undefined) }

expectTypeOf(RequestQueue.pages(request, paging)).toEqualTypeOf<Pages<number>>()
expectTypeOf(RequestQueue.pages<number, never, never>(request)).toEqualTypeOf<Pages<number>>()
expectTypeOf(request.pipe(RequestQueue.pages)).toEqualTypeOf<Pages<number>>()
expectTypeOf(Stream.flatMap(Stream.make(request), RequestQueue.pages)).toEqualTypeOf<Pages<number>>()

export const allOf = <A, E, R>(first: Request.Request<A, E, R>): Pages<A, E, R> => RequestQueue.pages(first)
export const valuesOf = <Given extends Request.Request<string>>(first: Given): Pages<string> =>
  RequestQueue.pages(first).pipe(Stream.take(1))
export const untyped = RequestQueue.pages(JSON.parse("")).pipe(Stream.take(1))
export const saved = RequestQueue.download<never, never>(request, "file", { onProgress: () => {} })

// Options that are typed by their function's parameter
declare const layerOptions: Parameters<typeof Volley.layer>[0]
declare const queueLayerOptions: Parameters<typeof RequestQueue.layer>[0]
export const needsNothing: Layer.Layer<Queue, unknown> = Volley.layer(layerOptions)
export const clientNeedsNothing: Layer.Layer<Queue, unknown> = Volley.layerHttpClient(layerOptions)
expectTypeOf(RequestQueue.layer(queueLayerOptions)).toEqualTypeOf<ReturnType<typeof RequestQueue.layer<never>>>()
