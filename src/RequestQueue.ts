/** Admits, orders, merges and cancels requests. Each member of the service is also a function that needs it. */
import * as Context from "effect/Context"
import type * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Stream from "effect/Stream"
import type { Authenticator } from "./Authenticator.js"
import type { Cache } from "./Cache.js"
import type { Delivery } from "./Delivery.js"
import type { Answer } from "./internal/answer.js"
import { checked } from "./internal/check.js"
import { make } from "./internal/queue/make.js"
import { settingsOf } from "./internal/request/settings.js"
import type { Event } from "./internal/telemetry/events.js"
import type { Network } from "./Network.js"
import type { Any, Request } from "./Request.js"
import type { Response } from "./Response.js"
import type { RetryPolicy } from "./RetryPolicy.js"
import type { FileError, InvalidRequestError, VolleyError } from "./VolleyError.js"

export type { Event }

/** Requests a second, or at most `limit` in any stretch of `interval`. Retries and redirects count; cache hits do not. */
export type Rate = number | { readonly limit: number; readonly interval: Duration.DurationInput }

/** What `layer` takes. A bad value fails the layer with an `InvalidRequestError`. */
export interface Options {
  /** The number of network dispatchers. Default 64. */
  readonly concurrency?: number | undefined
  /** Limits for each scheme, host and port. Default: 32 at once, at any rate. */
  readonly perOrigin?: { readonly concurrency?: number | undefined; readonly rate?: Rate | undefined } | undefined
  /** For requests that name no policy. Default `RetryPolicy.make()`. */
  readonly retry?: RetryPolicy | undefined
  /** Default: the application's `name/version`. */
  readonly userAgent?: string | undefined
  /** The limit on a buffered body, after decompression. Default 64 MiB. */
  readonly maxBodyBytes?: number | undefined
  /** One more pending request than this fails with a `LimitError`. Default 250,000. */
  readonly maxPending?: number | undefined
  /** How long closing the scope waits for refreshes and cache writes. Default 5 seconds. */
  readonly shutdownGrace?: Duration.DurationInput | undefined
  /** Sees the URL of every hop, and gives the one to use in its place. Null or undefined blocks the request. */
  readonly rewriteUrl?: ((url: string) => string | URL | null | undefined) | undefined
  readonly authenticator?: Authenticator | undefined
  /** Headers that identify the caller, besides Authorization, Cookie and X-Api-Key. They partition the cache. */
  readonly credentialHeaders?: ReadonlyArray<string> | undefined
  /** Partitions the cache by a credential that no header shows, such as a client certificate. Default none. */
  readonly identity?: string | undefined
}

/** A function whose result is run if it is an effect, and otherwise ignored. */
export type Callback<A, E, R> = ((value: A) => Effect.Effect<unknown, E, R>) | ((value: A) => void)

/** What `add` calls. A failure in a listener is logged. */
export interface Listeners<A, E, R = never> {
  /** Called once, or twice when a soft-expired value is followed by a different one. */
  readonly onResponse?: Callback<Response<A>, unknown, R> | undefined
  /** Called at most once, and last. Default: logs the error. */
  readonly onError?: Callback<E | VolleyError, unknown, R> | undefined
}

/** A request that was added. */
export interface Handle {
  /** Unless the request has ended, `onResponse` is not called again and `onError` gets a `CancelledError`. */
  readonly cancel: Effect.Effect<void>
}

/** How far a download has come. It goes back to 0 if the file has to be fetched from the start. */
export interface Progress {
  readonly receivedBytes: number
  /** Undefined if the origin does not say. */
  readonly totalBytes: number | undefined
}

/** What `download` takes. */
export interface DownloadOptions<E = never, R = never> {
  /** Called at the start and after each write. The download waits for an effect that it returns. */
  readonly onProgress?: Callback<Progress, E, R> | undefined
}

/** A file that is complete and in place. */
export interface Downloaded {
  /** Absolute. */
  readonly path: string
  readonly bytes: number
}

/** What a RequestQueue layer provides. The functions of the same names describe its members. */
export interface Service {
  readonly execute: <A, E, R>(request: Request<A, E, R>) => Effect.Effect<A, E | VolleyError, R>
  readonly response: <A, E, R>(request: Request<A, E, R>) => Effect.Effect<Response<A>, E | VolleyError, R>
  readonly stream: <A, E, R>(request: Request<A, E, R>) => Stream.Stream<Response<A>, E | VolleyError, R>
  readonly add: <A, E, R, R2 = never>(
    request: Request<A, E, R>,
    listeners: Listeners<A, E, R2>
  ) => Effect.Effect<Handle, never, R | R2>
  readonly download: <E, R, E2 = never, R2 = never>(
    request: Request<unknown, E, R>,
    path: string | URL,
    options?: DownloadOptions<E2, R2>
  ) => Effect.Effect<Response<Downloaded>, E | E2 | VolleyError | FileError, R | R2>
  readonly cancel: (tag: unknown) => Effect.Effect<number>
  readonly cancelWhere: (predicate: (request: Any) => boolean) => Effect.Effect<number>
  readonly invalidate: (url: string | URL, options?: { readonly soft?: boolean | undefined }) => Effect.Effect<void>
  readonly invalidatePrefix: (prefix: string | URL) => Effect.Effect<void>
  readonly clearCache: Effect.Effect<void>
  readonly pause: Effect.Effect<void>
  readonly resume: Effect.Effect<void>
  readonly awaitIdle: Effect.Effect<void>
  readonly events: Stream.Stream<Event>
  /** @internal What `fetch` and the HttpClient layer stand on: any status is an answer, and its body streams. */
  readonly open: (request: Any) => Effect.Effect<Answer, VolleyError>
}

/** The tag of the RequestQueue service. */
export class RequestQueue extends Context.Tag("effect-volley/RequestQueue")<RequestQueue, Service>() {}

/** A queue over services of your choice. `Volley.layer` is this with the usual ones provided. */
export const layer = (
  options: Options = {}
): Layer.Layer<RequestQueue, InvalidRequestError, Cache | Network | Delivery> =>
  Layer.scoped(
    RequestQueue,
    Effect.flatMap(
      checked(() => settingsOf(options)),
      make
    )
  )

const use = <A, E, R>(f: (queue: Service) => Effect.Effect<A, E, R>): Effect.Effect<A, E, R | RequestQueue> =>
  Effect.withFiberRuntime((fiber) => f(Context.unsafeGet(fiber.currentContext, RequestQueue)))

/** The first usable value. A soft-expired one is refreshed behind the caller. */
export const execute = <A, E, R>(request: Request<A, E, R>): Effect.Effect<A, E | VolleyError, R | RequestQueue> =>
  use((queue) => queue.execute(request))

/** Like `execute`, with the status, the headers and where the value came from. */
export const response = <A, E, R>(
  request: Request<A, E, R>
): Effect.Effect<Response<A>, E | VolleyError, R | RequestQueue> => use((queue) => queue.response(request))

/** The soft-expired value if there is one, marked `intermediate`, and then the new one unless it is unchanged. */
export const stream = <A, E, R>(
  request: Request<A, E, R>
): Stream.Stream<Response<A>, E | VolleyError, R | RequestQueue> =>
  Stream.unwrap(Effect.map(RequestQueue, (queue) => queue.stream(request)))

/** Queues a request and returns at once. What `stream` would give goes to the listeners, through the Delivery. */
export const add = <A, E, R, R2 = never>(
  request: Request<A, E, R>,
  listeners: Listeners<A, E, R2>
): Effect.Effect<Handle, never, R | R2 | RequestQueue> => use((queue) => queue.add(request, listeners))

/** Streams the body to a file, past the cache and the size limit, and resumes after a break. The parser is not run. */
export const download = <E, R, E2 = never, R2 = never>(
  request: Request<unknown, E, R>,
  path: string | URL,
  options?: DownloadOptions<E2, R2>
): Effect.Effect<Response<Downloaded>, E | E2 | VolleyError | FileError, R | R2 | RequestQueue> =>
  use((queue) => queue.download(request, path, options))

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

/** Starts no more exchanges until `resume`. Those under way finish, and the cache still answers. */
export const pause: Effect.Effect<void, never, RequestQueue> = use((queue) => queue.pause)

/** Undoes `pause`. */
export const resume: Effect.Effect<void, never, RequestQueue> = use((queue) => queue.resume)

/** Waits until no request, listener, refresh or cache write is left. */
export const awaitIdle: Effect.Effect<void, never, RequestQueue> = use((queue) => queue.awaitIdle)

/** The steps of all requests, from when the stream starts until the queue closes. It costs nothing until it is run. */
export const events: Stream.Stream<Event, never, RequestQueue> = Stream.unwrap(
  Effect.map(RequestQueue, (queue) => queue.events)
)
