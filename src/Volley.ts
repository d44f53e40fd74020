/** The ways in: a queue with everything wired, on its own or behind the platform's HttpClient. */
import * as Effect from "effect/Effect"
import { dual } from "effect/Function"
import * as Layer from "effect/Layer"
import * as Schedule from "effect/Schedule"
import * as Cache from "./Cache.js"
import * as Delivery from "./Delivery.js"
import * as HttpStack from "./HttpStack.js"
import * as check from "./internal/description/check.js"
import { knownNames } from "./internal/description/unknownOptions.js"
import { type Regional, regional } from "./internal/dropIn/regional.js"
import * as Fx from "./internal/effect/index.js"
import { queueOptions } from "./internal/request/options.js"
import { sendWithFetch } from "./internal/stack/fetch.js"
import { identityOf } from "./internal/transport/tls.js"
import { stackOptions } from "./internal/transport/transport.js"
import * as Network from "./Network.js"
import * as RequestQueue from "./RequestQueue.js"
import * as RetryPolicy from "./RetryPolicy.js"
import { InvalidRequestError } from "./VolleyError.js"

export type { Regional }

/** Memory over a folder. */
export interface CacheOptions extends Cache.DiskOptions {
  /** Default 32 MiB; 0 is the disk alone. */
  readonly memoryBytes?: number | undefined
}

/** The options of the queue and of the default stack, and the services to use. `E` is how those may fail to start. */
export interface Options<E = never> extends RequestQueue.Options, HttpStack.Options {
  /** Default: 32 MiB of memory over 256 MiB in the user's cache folder, under the application's name. */
  readonly cache?: CacheOptions | "memory" | "none" | Layer.Layer<Cache.Cache, E> | undefined
  /** Default `HttpStack.layerUndici`. "fetch" is the global one, where mocks listen. `tls` and `proxy` need the default. */
  readonly stack?: "fetch" | Layer.Layer<HttpStack.HttpStack, E> | undefined
  /** Default `Delivery.layerImmediate`. */
  readonly delivery?: Layer.Layer<Delivery.Delivery, E> | undefined
}

const known = knownNames<Options>("Volley", {
  ...queueOptions.names,
  ...stackOptions.names,
  cache: 1,
  stack: 1,
  delivery: 1
})
const knownForCache = knownNames<CacheOptions>("cache", { directory: 1, maxBytes: 1, memoryBytes: 1 })

const refuse = <A>(reason: string) =>
  Fx.layerUnwrap<A, never, never, InvalidRequestError, never>(Effect.fail(new InvalidRequestError({ reason })))

const cacheOf = <E>({ cache = {} }: Options<E>): Layer.Layer<Cache.Cache, E | InvalidRequestError> => {
  if (cache === "memory") return Cache.layerMemory()
  if (cache === "none") return Cache.layerNone
  if (Layer.isLayer(cache)) return cache as Layer.Layer<Cache.Cache, E>
  if (typeof cache !== "object" || cache === null || Array.isArray(cache)) {
    return refuse(
      check.invalid("cache", '{ directory, maxBytes, memoryBytes }, "memory", "none" or a layer', cache).message
    )
  }
  knownForCache.note(cache)
  const { directory, maxBytes, memoryBytes } = cache as CacheOptions
  const disk = { directory, maxBytes }
  return memoryBytes === 0 ? Cache.layerDisk(disk) : Cache.layerTiered(Cache.layerDisk(disk), { memoryBytes })
}

const stackOf = <E>(options: Options<E>): Layer.Layer<HttpStack.HttpStack, E | InvalidRequestError> => {
  if (options.stack === undefined) return HttpStack.layerUndici(stackOptions.pick(options))
  // Ignoring them could send a request past its proxy.
  const ignored = options.tls !== undefined || Boolean(options.proxy)
  if (ignored) return refuse("tls and proxy apply to the default stack only; give them to your own stack")
  if (options.http2 === false) return refuse("http2 applies to the default stack only; give it to your own stack")
  if (options.stack === "fetch") return Layer.succeed(HttpStack.HttpStack, { send: sendWithFetch })
  return Layer.isLayer(options.stack)
    ? options.stack
    : refuse(check.invalid("stack", '"fetch" or a layer', options.stack).message)
}

/** A RequestQueue that needs nothing: Volley's `newRequestQueue`. */
export const layer = <E = never>(
  options: Options<E> = {}
): Layer.Layer<RequestQueue.RequestQueue, E | InvalidRequestError> => {
  known.note(options)
  return RequestQueue.layer({
    ...queueOptions.pick(options),
    identity: options.identity ?? identityOf(options.tls)
  }).pipe(
    Layer.provide(Layer.provide(Layer.fresh(Network.layer), stackOf(options))),
    Layer.provide(cacheOf(options)),
    Layer.provide(options.delivery ?? Delivery.layerImmediate)
  )
}

/** The figures of Google's Volley. Spread it to change some: `Volley.layer({ ...Volley.classic, userAgent })`. */
export const classic = {
  concurrency: 4,
  perOrigin: { concurrency: Infinity, adaptive: false },
  cache: { maxBytes: 5 * 1024 * 1024, memoryBytes: 0 },
  retry: RetryPolicy.make({
    timeout: 2500,
    maxRetries: 1,
    schedule: Schedule.forever,
    retryOn: ({ _tag }) => _tag === "TimeoutError" || _tag === "NetworkError" || _tag === "AuthFailureError"
  })
} as const satisfies Options

/**
 * The platform's HttpClient, with the queue behind it. As with the platform's own, any status is a response and bodies
 * stream. It follows no redirect, and has no retry or timeout, unless it is asked to.
 */
export const layerHttpClient = <E = never>(
  options: Options<E> = {}
): Layer.Layer<Fx.HttpClient | RequestQueue.RequestQueue, E | InvalidRequestError> =>
  // Loaded on demand, to keep the platform's client modules out of every other program's start-up.
  Effect.promise(() => import("./internal/dropIn/httpClient.js")).pipe(
    Effect.map((module) => module.layer(options.retry ?? RetryPolicy.none)),
    Fx.layerUnwrap,
    Layer.provideMerge(layer(options))
  )

/** Sets options for the requests that an effect makes through `layerHttpClient`. An inner region overrides an outer. */
export const withRequestOptions: {
  (options: Regional): <A, E, R>(self: Effect.Effect<A, E, R>) => Effect.Effect<A, E, R>
  <A, E, R>(self: Effect.Effect<A, E, R>, options: Regional): Effect.Effect<A, E, R>
} = dual(2, <A, E, R>(self: Effect.Effect<A, E, R>, options: Regional) =>
  Fx.withFiber<A, E, R>((fiber) => Fx.locally(self, regional, { ...Fx.localOf(fiber, regional), ...options }))
)
