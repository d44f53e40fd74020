/** The RequestQueue service, and what its members take and give. */
import type * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type * as Stream from "effect/Stream"
import type { Any, Request } from "../../Request.js"
import type { Response } from "../../Response.js"
import type { FileError, VolleyError } from "../../VolleyError.js"
import type { CacheError } from "../cache/store.js"
import type { Answer } from "../description/answer.js"
import type { ParamsInput } from "../description/inputTypes.js"
import type { Settings } from "../request/settings.js"
import type { Event } from "../telemetry/events.js"
import type { BatchHost } from "../batch/host.js"

/** A function whose result is run if it is an effect, and otherwise ignored. */
export type Callback<A, E, R> = ((value: A) => Effect.Effect<unknown, E, R>) | ((value: A) => void)

/** What `add` calls. A failure in a listener is logged. */
export interface Listeners<A, E, R = never> {
  /** Called once, or twice when a stale response is followed by a new one that differs. */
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
  /** Undefined if the server does not say. */
  readonly totalBytes: number | undefined
}

/** What `download` takes. */
export interface DownloadOptions<E = never, R = never> {
  /** Called at the start and after each write. The download waits for an effect that it returns. */
  readonly onProgress?: Callback<Progress, E, R> | undefined
  /** If the download is interrupted or cancelled, or its queue closes, the next one goes on from there. Default false. */
  readonly keepPartial?: boolean | undefined
}

/** A file that is complete and in place. */
export interface Downloaded {
  /** Absolute. */
  readonly path: string
  readonly bytes: number
}

/** The request for the page before, with these parameters replaced. Null or undefined removes one. */
interface NextParams {
  readonly urlParams: ParamsInput
  /** Keeps a Request of the wrong type from passing for this. */
  readonly parser?: undefined
}

/** What `pages` takes. */
export interface PageOptions<A, E = never, R = never> {
  /** The page after this one, or nothing at the end. Default: the response's `Link: rel="next"`. */
  readonly next?:
    ((response: Response<A>) => NextParams | string | URL | Request<A, E, R> | false | null | undefined) | undefined
  /** The stream ends after this many pages. Default none. */
  readonly maxPages?: number | undefined
}

/** One stored response. A URL has one for each variant and each set of credentials. */
export interface CacheEntry {
  /** The URL, or the request's `cacheKey`. It is not redacted. */
  readonly url: string
  readonly status: number
  /** The size of the body. */
  readonly bytes: number
  /** Whether its headers say that it is still fresh. */
  readonly fresh: boolean
  /** When it came or was last confirmed, in epoch milliseconds. */
  readonly receivedAt: number
}

/** @internal Reads the next bytes of a body, or undefined at its end. */
export type NextChunk = Effect.Effect<Uint8Array | undefined, VolleyError>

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
  /** @internal */
  readonly batchHost?: BatchHost
  /** @internal It is a function so that printing a queue shows none of its credentials. */
  readonly settings?: () => Settings
  /** @internal */
  readonly cacheEntries?: Stream.Stream<CacheEntry, CacheError>
  /** @internal */
  readonly subscribe?: Effect.Effect<Stream.Stream<Event>, never, Scope.Scope>
  /** @internal */
  readonly openBody?: <E, R>(
    request: Request<unknown, E, R>
  ) => Effect.Effect<NextChunk, E | VolleyError, R | Scope.Scope>
}
