/** Makes a queue with the usual services, on its own or behind the platform's HttpClient. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import { dual } from "effect/Function"
import * as Layer from "effect/Layer"
import * as Schedule from "effect/Schedule"
import type * as Scope from "effect/Scope"
import type * as Stream from "effect/Stream"
import * as Cache from "./Cache.js"
import * as Delivery from "./Delivery.js"
import * as HttpStack from "./HttpStack.js"
import * as check from "./internal/description/check.js"
import { dropInPolicy, policyOf } from "./internal/description/policy.js"
import { knownNames } from "./internal/description/unknownOptions.js"
import { type Regional, requestDefaults } from "./internal/caller/requestDefaults.js"
import * as Fx from "./internal/effect/index.js"
import { type InferredOptions, type KnownNeeds, queueOptions } from "./internal/request/options.js"
import { batch } from "./internal/batch/batch.js"
import { forEachEffect } from "./internal/batch/forEach.js"
import type { AnyForEachOptions, ForEach, NeedsOf } from "./internal/batch/types.js"
import { bodyStream } from "./internal/service/body.js"
import { unlistable } from "./internal/service/cacheEntries.js"
import { pageStream } from "./internal/service/pages.js"
import { asOwn, providedIn } from "./internal/service/provided.js"
import { sendWithFetch } from "./internal/stack/fetch.js"
import { identityOf } from "./internal/transport/tls.js"
import { stackOptions } from "./internal/transport/transport.js"
import * as Network from "./Network.js"
import type { Request } from "./Request.js"
import * as RequestQueue from "./RequestQueue.js"
import type { Response } from "./Response.js"
import * as RetryPolicy from "./RetryPolicy.js"
import { InvalidRequestError, type VolleyError } from "./VolleyError.js"

export type { Regional }

/** A cache in a folder, with its most recently used entries in memory too. */
export interface CacheOptions extends Cache.DiskOptions {
  /** The size of the cache in memory. Default 32 MiB; 0 uses the disk alone. */
  readonly memoryBytes?: number | undefined
}

/**
 * The four services. One that no option names may be provided to the layer, and has its default otherwise. Each has type
 * parameters of its own, since the compiler infers no union for a shared one.
 */
interface Services<E1, R1, E2, R2, E3, R3, E4, R4> {
  /** Where responses are stored. Default: 32 MiB of memory, and 256 MiB in the application's cache folder. */
  readonly cache?: CacheOptions | "memory" | "none" | Layer.Layer<Cache.Cache, E1, R1> | undefined
  /**
   * What sends the requests. "fetch" is the global `fetch`, which mocking libraries intercept. Default
   * `HttpStack.layerUndici`, which `tls`, `proxy` and `http2` need.
   */
  readonly stack?: "fetch" | Layer.Layer<HttpStack.HttpStack, E2, R2> | undefined
  /** When results reach their callers. Default `Delivery.layerImmediate`. */
  readonly delivery?: Layer.Layer<Delivery.Delivery, E3, R3> | undefined
  /** Default `Network.layer`. It is given the `stack`, so it is built anew for each queue. */
  readonly network?: Layer.Layer<Network.Network, E4, R4 | HttpStack.HttpStack> | undefined
}

/**
 * The options of the queue and of the default stack, and the services to use. `E` is how those may fail to start, and
 * `R` is what they and the callbacks need.
 */
export interface Options<E = never, R = never>
  extends RequestQueue.Options<R>, HttpStack.Options, Services<E, R, E, R, E, R, E, R> {}

/** `Options`, as the functions below infer them. `layer<E>(…)` and `layer<E, R>(…)` set all the parameters at once. */
interface Inferred<E, R, E2, R2, E3, R3, E4, R4, R5, R6, R7>
  extends InferredOptions<R5, R6, R7>, HttpStack.Options, Services<E, R, E2, R2, E3, R3, E4, R4> {}

/** A function from `Options` to a layer, which has the errors and the needs of all of them. */
type ToLayer<Provided> = <E = never, R = never, E2 = E, R2 = R, E3 = E, R3 = R, E4 = E, R4 = R, R5 = R, R6 = R, R7 = R>(
  options?: Inferred<E, R, E2, R2, E3, R3, E4, R4, R5, R6, R7>
) => Layer.Layer<
  Provided,
  E | E2 | E3 | E4 | InvalidRequestError,
  KnownNeeds<R | R2 | R3 | Exclude<R4, HttpStack.HttpStack> | R5 | R6 | R7>
>

const known = knownNames<Options>("Volley", {
  ...queueOptions.names,
  ...stackOptions.names,
  cache: 1,
  stack: 1,
  network: 1,
  delivery: 1
})
const knownForCache = knownNames<CacheOptions>("cache", { directory: 1, maxBytes: 1, memoryBytes: 1 })

const refuse = <A>(reason: string) =>
  Fx.layerUnwrap<A, never, never, InvalidRequestError, never>(Effect.fail(new InvalidRequestError({ reason })))

const cacheOf = ({ cache = {} }: Options): Layer.Layer<Cache.Cache, InvalidRequestError> => {
  if (cache === "memory") return Cache.layerMemory()
  if (cache === "none") return Cache.layerNone
  if (Layer.isLayer(cache)) return cache as Layer.Layer<Cache.Cache>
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

const stackOf = (options: Options): Layer.Layer<HttpStack.HttpStack, InvalidRequestError> => {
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

const namesDefaultStack = ({ http2, proxy, stack, tls }: Options): boolean =>
  stack === undefined && (tls !== undefined || Boolean(proxy) || http2 === false)

const warnOfUnusedStack = Layer.effectDiscard(
  Effect.logWarning("tls, proxy and http2 name the default stack, so the provided HttpStack or Network is not used")
)

const networkOf = (
  options: Options,
  context: Context.Context<never>
): Layer.Layer<Network.Network, InvalidRequestError> => {
  const network = options.network ?? Network.layer
  const isLayer: boolean = Layer.isLayer(network)
  if (!isLayer) return refuse(check.invalid("network", "a layer", network).message)
  // Effect builds a layer once for a whole program, so a second queue would send through the first one's stack.
  const over = (stack: Layer.Layer<HttpStack.HttpStack, InvalidRequestError>) =>
    asOwn(Network.Network, Layer.provide(Layer.fresh(network), stack))

  const providedNetwork = options.network === undefined ? providedIn(context, Network.Network) : undefined
  const providedStack = providedIn(context, HttpStack.HttpStack)
  const provided = providedNetwork ?? (providedStack && over(providedStack))
  const own = over(asOwn(HttpStack.HttpStack, stackOf(options)))
  if (provided === undefined || options.stack !== undefined) return own
  return namesDefaultStack(options) ? Layer.provide(own, warnOfUnusedStack) : provided
}

const layerIn = (context: Context.Context<never>, options: Options) => {
  const identity = options.identity ?? identityOf(options.tls)
  const cache = options.cache === undefined ? providedIn(context, Cache.Cache) : undefined
  const delivery = options.delivery === undefined ? providedIn(context, Delivery.Delivery) : undefined
  return RequestQueue.layer({ ...queueOptions.pick(options), identity }).pipe(
    Layer.provide(networkOf(options, context)),
    Layer.provide(cache ?? asOwn(Cache.Cache, cacheOf(options))),
    Layer.provide(delivery ?? asOwn(Delivery.Delivery, options.delivery ?? Delivery.layerImmediate))
  )
}

/**
 * A RequestQueue, like Volley's `newRequestQueue`. It uses a Cache, HttpStack, Network or Delivery that is provided to
 * it, unless an option names another. A program with several queues uses `make`.
 */
export const layer: ToLayer<RequestQueue.RequestQueue> = (given = {}) => {
  // The errors and needs of the options only pass through here, and `ToLayer` declares them.
  const options = known.pick(given as Options)
  known.note(given)
  return Fx.layerUnwrap(Effect.map(Effect.context<never>(), (context) => layerIn(context, options)))
}

/** What `make` gives: the service, and the other functions of `RequestQueue`. Later releases may add members. */
export interface Queue extends RequestQueue.Service {
  readonly pages: <A, E, R>(
    request: Request<A, E, R>,
    options?: RequestQueue.PageOptions<NoInfer<A>, NoInfer<E>, NoInfer<R>>
  ) => Stream.Stream<Response<A>, E | VolleyError, R>
  readonly batch: <
    Item,
    A,
    E,
    R,
    Made,
    OnResponse = void,
    OnError = void,
    OnProgress = void,
    ES = never,
    RS = never,
    Reconciled = never
  >(
    items: RequestQueue.BatchItems<Item, ES, RS>,
    options: RequestQueue.BatchOptions<Item, A, E, R, Made, OnResponse, OnError, OnProgress, Reconciled>
  ) => RequestQueue.Batch<Made | OnResponse | OnError | OnProgress, ES, R | RS | NeedsOf<Reconciled>>
  readonly forEach: ForEach<never>
  readonly body: <E, R>(request: Request<unknown, E, R>) => Stream.Stream<Uint8Array, E | VolleyError, R>
  readonly cacheEntries: Stream.Stream<RequestQueue.CacheEntry, Cache.CacheError>
  readonly subscribe: Effect.Effect<Stream.Stream<RequestQueue.Event>, never, Scope.Scope>
}

const queueOf = (service: RequestQueue.Service): Queue => ({
  ...service,
  pages: (request, options) => pageStream(service, request, options),
  batch: (items, options) => batch(service, items, options),
  // The function gets only its own items, and runs with the caller's services.
  forEach: ((items: unknown, run: (item: never, steps: never) => unknown, options?: AnyForEachOptions) =>
    forEachEffect(service, items, run, options)) as ForEach<never>,
  body: (request) => bodyStream(service, request),
  cacheEntries: service.cacheEntries ?? unlistable,
  subscribe: service.subscribe ?? Effect.succeed(service.events)
})

/** A queue that lasts as long as the scope, for a program that has several, such as one for each API. */
export const make = <E = never, R = never, E2 = E, R2 = R, E3 = E, R3 = R, E4 = E, R4 = R, R5 = R, R6 = R, R7 = R>(
  options?: Inferred<E, R, E2, R2, E3, R3, E4, R4, R5, R6, R7>
): Effect.Effect<
  Queue,
  E | E2 | E3 | E4 | InvalidRequestError,
  R | R2 | R3 | Exclude<R4, HttpStack.HttpStack> | R5 | R6 | R7 | Scope.Scope
> => Effect.map(Layer.build(layer(options)), (context) => queueOf(Context.get(context, RequestQueue.RequestQueue)))

/** The defaults of Google's Volley. Spread it to change some: `Volley.layer({ ...Volley.classic, userAgent })`. */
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
export const layerHttpClient: ToLayer<Fx.HttpClient | RequestQueue.RequestQueue> = (options = {}) =>
  // Loaded on demand, to keep the platform's client modules out of every other program's start-up.
  Effect.promise(() => import("./internal/dropIn/httpClient.js")).pipe(
    Effect.map((module) => module.layer(policyOf(options.retry ?? dropInPolicy))),
    Fx.layerUnwrap,
    Layer.provideMerge(layer(options))
  )

/** Sets options for the requests that an effect makes through `layerHttpClient`. An inner call overrides an outer one. */
export const withRequestOptions: {
  (options: Regional): <A, E, R>(self: Effect.Effect<A, E, R>) => Effect.Effect<A, E, R>
  <A, E, R>(self: Effect.Effect<A, E, R>, options: Regional): Effect.Effect<A, E, R>
} = dual(2, <A, E, R>(self: Effect.Effect<A, E, R>, options: Regional) =>
  Fx.withFiber<A, E, R>((fiber) =>
    Fx.locally(self, requestDefaults, { ...Fx.localOf(fiber, requestDefaults), ...options })
  )
)
