/** Runs, orders, merges and cancels requests. Each member of the service is also a function that needs it. */
import * as Effect from "effect/Effect"
import { dual } from "effect/Function"
import type * as Layer from "effect/Layer"
import * as Predicate from "effect/Predicate"
import type * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import { Cache, type CacheError } from "./Cache.js"
import { Delivery } from "./Delivery.js"
import { checked } from "./internal/description/check.js"
import * as Fx from "./internal/effect/index.js"
import type {
  CallerHeaders,
  CookieJar,
  InferredOptions,
  Intercept,
  KnownNeeds,
  Options,
  Rate
} from "./internal/request/options.js"
import { settingsOf } from "./internal/request/settings.js"
import { batch as batchOn } from "./internal/batch/batch.js"
import { forEachEffect } from "./internal/batch/forEach.js"
import type {
  AnyForEachOptions,
  Batch,
  BatchItems,
  BatchOptions,
  BatchProgress,
  BatchSummary,
  ForEach,
  ForEachOptions,
  NeedsOf,
  Steps
} from "./internal/batch/types.js"
import { bodyStream } from "./internal/service/body.js"
import { unlistable } from "./internal/service/cacheEntries.js"
import { make } from "./internal/service/make.js"
import { withoutMockedInternals } from "./internal/service/mocks.js"
import { pageStream } from "./internal/service/pages.js"
import type {
  CacheEntry,
  Callback,
  Downloaded,
  DownloadOptions,
  Handle,
  Listeners,
  PageOptions,
  Progress,
  Service
} from "./internal/service/types.js"
import type { Event } from "./internal/telemetry/events.js"
import { makeMetrics } from "./internal/telemetry/metrics.js"
import { Network } from "./Network.js"
import type { Any, Request } from "./Request.js"
import type { Response } from "./Response.js"
import type { FileError, InvalidRequestError, VolleyError } from "./VolleyError.js"

export type {
  Batch,
  BatchItems,
  BatchOptions,
  BatchProgress,
  BatchSummary,
  CacheEntry,
  Callback,
  CallerHeaders,
  CookieJar,
  Downloaded,
  DownloadOptions,
  Event,
  ForEachOptions,
  Handle,
  Intercept,
  Listeners,
  Options,
  PageOptions,
  Progress,
  Rate,
  Service,
  Steps
}

/** The tag of the RequestQueue service. */
export class RequestQueue extends Fx.Tag("effect-volley/RequestQueue")<RequestQueue, Service>() {}

/** A queue over services of your choice. `Volley.layer` is this with the usual ones provided. */
export const layer = <R = never, R2 = R, R3 = R>(
  options: InferredOptions<R, R2, R3> = {}
): Layer.Layer<RequestQueue, InvalidRequestError, Cache | Network | Delivery | KnownNeeds<R | R2 | R3>> => {
  // The queue runs the callbacks with the services that its layer was built with, and those include their needs.
  const settings = Effect.flatMap(makeMetrics, (metrics) => checked(() => settingsOf(options as Options, metrics)))
  const given = Effect.all({ settings, cache: Cache, network: Network, delivery: Delivery })
  return Fx.layerScoped(RequestQueue, Effect.flatMap(given, make))
}

const use = <A, E, R>(f: (queue: Service) => Effect.Effect<A, E, R>): Effect.Effect<A, E, R | RequestQueue> =>
  Fx.withFiber((fiber) => f(withoutMockedInternals(Fx.serviceOf(fiber, RequestQueue))))

const service = use(Effect.succeed)

/** Runs a request, and gives its parsed value. That may be a stale one, which is then refreshed in the background. */
export const execute = <A, E, R>(request: Request<A, E, R>): Effect.Effect<A, E | VolleyError, R | RequestQueue> =>
  use((queue) => queue.execute(request))

/** Like `execute`, with the status, the headers and where the value came from. */
export const response = <A, E, R>(
  request: Request<A, E, R>
): Effect.Effect<Response<A>, E | VolleyError, R | RequestQueue> => use((queue) => queue.response(request))

/** A stale response if one may be used, marked `intermediate`, and then the new one if it differs. */
export const stream = <A, E, R>(
  request: Request<A, E, R>
): Stream.Stream<Response<A>, E | VolleyError, R | RequestQueue> =>
  Stream.unwrap(Effect.map(RequestQueue, (queue) => queue.stream(request)))

/** The body's bytes as they arrive. A bad status is the stream's error, and leaving early closes the connection. */
export const body = <E, R>(
  request: Request<unknown, E, R>
): Stream.Stream<Uint8Array, E | VolleyError, R | RequestQueue> =>
  Stream.unwrap(Effect.map(service, (queue) => bodyStream(queue, request)))

type Pages<A, E, R> = Stream.Stream<Response<A>, E | VolleyError, R | RequestQueue>

type PagesOf<A, E, R> = (PageOptions<NoInfer<A>, NoInfer<E>, NoInfer<R>> & object) | undefined

/** `Url` is inferred from a request's `url`. It decides for a request of a generic type, where `Args` cannot. */
type HasRequest<Args, Url> = [Url] extends [string]
  ? true
  : Args extends [unknown?]
    ? [Args[0]] extends [Any]
      ? true
      : false
    : true

const isRequest = (value: unknown): boolean => Predicate.hasProperty(value, "parser")

/**
 * The request's response and those of the pages after it, each fetched only when it is wanted. Call it as
 * `pages(request, options)`, or in a pipe as `pages(options)` or just `pages`.
 */
// One signature serves all three, since an overloaded function loses its types in `request.pipe(pages)`.
export const pages: <A, E, R, Args extends ReadonlyArray<unknown> = ReadonlyArray<unknown>, Url = unknown>(
  ...args: Args &
    ([request: Request<A, E, R> & { readonly url: Url }, options?: PagesOf<A, E, R>] | [options?: PagesOf<A, E, R>])
) => HasRequest<Args, Url> extends true ? Pages<A, E, R> : (request: Request<A, E, R>) => Pages<A, E, R> = dual(
  (args) => args.length > 1 || isRequest(args[0]) || typeof args[0] === "string",
  <A, E, R>(request: Request<A, E, R>, options?: PageOptions<A, E, R>): Pages<A, E, R> =>
    Stream.unwrap(Effect.map(service, (queue) => pageStream(queue, request, options)))
)

/**
 * Sends a request for each item, in bounded memory, and goes on when one fails. With a `journal`, a second run continues where
 * this one stopped, and no write is carried out twice.
 */
export const batch: {
  <Item, A, E, R, Made, OnResponse = void, OnError = void, OnProgress = void, Reconciled = never>(
    options: BatchOptions<Item, A, E, R, Made, OnResponse, OnError, OnProgress, Reconciled>
  ): <ES = never, RS = never>(
    items: BatchItems<Item, ES, RS>
  ) => Batch<Made | OnResponse | OnError | OnProgress, ES, R | RS | NeedsOf<Reconciled> | RequestQueue>
  <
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
    items: BatchItems<Item, ES, RS>,
    options: BatchOptions<Item, A, E, R, Made, OnResponse, OnError, OnProgress, Reconciled>
  ): Batch<Made | OnResponse | OnError | OnProgress, ES, R | RS | NeedsOf<Reconciled> | RequestQueue>
} = dual(2, (items: BatchItems<unknown>, options: BatchOptions<unknown, unknown>) =>
  use((queue) => batchOn(queue, items, options))
)

/**
 * Runs a function for each item, in bounded memory, and goes on when one fails. Every request that the function makes
 * belongs to its item. With a `journal`, a second run skips the items and the steps that are done, and repeats no write.
 */
export const forEach: {
  <Item, E, R, OnError = void, OnProgress = void, Reconciled = never>(
    run: (item: Item, steps: Steps) => Effect.Effect<unknown, E, R>,
    options?: ForEachOptions<NoInfer<Item>, NoInfer<E>, OnError, OnProgress, Reconciled>
  ): <ES = never, RS = never>(
    items: BatchItems<Item, ES, RS>
  ) => Batch<OnError | OnProgress, ES, R | RS | NeedsOf<Reconciled> | RequestQueue>
} & ForEach<RequestQueue> = dual(
  (args) => typeof args[0] !== "function" || typeof args[1] === "function",
  (items: unknown, run: () => unknown, options?: AnyForEachOptions) =>
    use((queue) => forEachEffect(queue, items, run, options))
)

/** Queues a request and returns at once. What `stream` would give goes to the listeners, through the Delivery. */
export const add = <A, E, R, R2 = never>(
  request: Request<A, E, R>,
  listeners: Listeners<A, E, R2>
): Effect.Effect<Handle, never, R | R2 | RequestQueue> => use((queue) => queue.add(request, listeners))

type Download<E, R> = Effect.Effect<Response<Downloaded>, E | VolleyError | FileError, R | RequestQueue>

/** Saves the body to a file, and resumes if the connection breaks. It skips the cache, `maxBodyBytes` and the parser. */
export const download: {
  <E2 = never, R2 = never>(
    path: string | URL,
    options?: DownloadOptions<E2, R2>
  ): <E, R>(request: Request<unknown, E, R>) => Download<E | E2, R | R2>
  <E, R, E2 = never, R2 = never>(
    request: Request<unknown, E, R>,
    path: string | URL,
    options?: DownloadOptions<E2, R2>
  ): Download<E | E2, R | R2>
} = dual(
  (args) => isRequest(args[0]) || typeof args[1] === "string" || args[1] instanceof URL,
  <E, R, E2, R2>(request: Request<unknown, E, R>, path: string | URL, options?: DownloadOptions<E2, R2>) =>
    use((queue) => queue.download(request, path, options))
)

/** Fails every pending request that has this tag with a `CancelledError`, and gives their number. */
export const cancel = (tag: unknown): Effect.Effect<number, never, RequestQueue> => use((queue) => queue.cancel(tag))

/** Like `cancel`, for the pending requests that the predicate picks. */
export const cancelWhere = (predicate: (request: Any) => boolean): Effect.Effect<number, never, RequestQueue> =>
  use((queue) => queue.cancelWhere(predicate))

/** Removes what is stored for a URL or a `cacheKey`, for all credentials. `soft` keeps it, but as stale. */
export const invalidate = (
  url: string | URL,
  options?: { readonly soft?: boolean | undefined }
): Effect.Effect<void, never, RequestQueue> => use((queue) => queue.invalidate(url, options))

/** Removes what is stored for every URL or `cacheKey` that starts with this. */
export const invalidatePrefix = (prefix: string | URL): Effect.Effect<void, never, RequestQueue> =>
  use((queue) => queue.invalidatePrefix(prefix))

/** Removes everything that is stored. */
export const clearCache: Effect.Effect<void, never, RequestQueue> = use((queue) => queue.clearCache)

/** What is stored, in no order. It fails for a Cache of your own, which has no way to list itself. */
export const cacheEntries: Stream.Stream<CacheEntry, CacheError, RequestQueue> = Stream.unwrap(
  Effect.map(service, (queue) => queue.cacheEntries ?? unlistable)
)

/** Sends no more requests until `resume`. Those in flight finish, and the cache still answers. */
export const pause: Effect.Effect<void, never, RequestQueue> = use((queue) => queue.pause)

/** Undoes `pause`. */
export const resume: Effect.Effect<void, never, RequestQueue> = use((queue) => queue.resume)

/** Waits until no request, listener, refresh or cache write is left. */
export const awaitIdle: Effect.Effect<void, never, RequestQueue> = use((queue) => queue.awaitIdle)

/** The steps of all requests, from when the stream starts until the queue closes. It costs nothing until it is run. */
export const events: Stream.Stream<Event, never, RequestQueue> = Stream.unwrap(
  Effect.map(RequestQueue, (queue) => queue.events)
)

/**
 * Like `events`, but it collects them from the moment that it returns, so none is missed while a listener starts. When
 * its scope closes, the stream gives the events that are left and ends. A service of your own gives its `events`.
 */
export const subscribe: Effect.Effect<Stream.Stream<Event>, never, RequestQueue | Scope.Scope> = use(
  (queue) => queue.subscribe ?? Effect.succeed(queue.events)
)
