/** The options of a queue. */
import type * as Effect from "effect/Effect"
import type { Authenticator } from "../../Authenticator.js"
import type { HeadersInput } from "../description/inputTypes.js"
import type { Any, Retry } from "../description/types.js"
import { knownNames } from "../description/unknownOptions.js"
import type { DurationInput } from "../effect/index.js"
import type { IsRefusal } from "../http/refusal.js"
import type { Outgoing, TransportError } from "../stack/exchange.js"
import type { Reply } from "../stack/network.js"

/** Requests a second, or at most `limit` in any stretch of `interval`. Retries and redirects count; cache hits do not. */
export type Rate = number | { readonly limit: number; readonly interval: DurationInput }

/** The two methods of tough-cookie's `CookieJar` that are used. Each may give a promise. */
export interface CookieJar {
  getCookieString(url: string): string | PromiseLike<string>
  setCookie(line: string, url: string): unknown
}

/**
 * Runs around each attempt. `next` sends a request, and can be run as an effect or awaited. A failure that is not a
 * `TransportError` fails the request with an `InvalidRequestError`.
 */
export type Intercept<R = never> = (
  request: Outgoing,
  next: (request: Outgoing) => Effect.Effect<Reply, TransportError> & PromiseLike<Reply>
) => Effect.Effect<Reply, unknown, R> | PromiseLike<Reply>

/**
 * Gives one request's headers, or undefined for none. A failure fails that request with an `InvalidRequestError`.
 * An Effect program must find its user in a service, since a fiber can have another's AsyncLocalStorage stores.
 */
export type CallerHeaders<R = never> =
  | Effect.Effect<HeadersInput | undefined, unknown, R>
  | ((
      request: Any
    ) =>
      | HeadersInput
      | undefined
      | PromiseLike<HeadersInput | undefined>
      | Effect.Effect<HeadersInput | undefined, unknown, R>)

/** What `layer` takes. A bad value fails the layer with an `InvalidRequestError`. `R` is what its callbacks need. */
export interface Options<R = never> {
  /** A URL without a scheme is added to this one's path, whatever the slashes. */
  readonly baseUrl?: string | URL | undefined
  /** For every request, unless it has its own of that name. With `baseUrl`, they go to its origin only. */
  readonly headers?: HeadersInput | undefined
  /** More `headers`, found for each request in its caller's context. The cache sees them, so they may name a user. */
  readonly callerHeaders?: CallerHeaders<R> | undefined
  /** A cookie jar. It is asked for each URL, redirects included, and is given the cookies that come from the network. */
  readonly cookies?: CookieJar | undefined
  /** How long an old response may be used when the server fails, unless a request says. Default: its headers decide. */
  readonly staleIfError?: DurationInput | undefined
  /** Runs around each attempt, to sign or log it. The cache does not see what it changes. */
  readonly intercept?: Intercept<R> | undefined
  /** How many requests run at once. Default: 64, not counting those that have taken over 250 ms, and 1,024 in all. */
  readonly concurrency?: number | undefined
  /** Limits for each origin, which is a scheme, host and port. */
  readonly perOrigin?:
    | {
        /** How many requests run at once for one origin. Default 32. */
        readonly concurrency?: number | undefined
        /** A fixed rate limit for each origin. Default none. */
        readonly rate?: Rate | undefined
        /** Whether the queue finds each origin's rate limit by itself. Default true. */
        readonly adaptive?: boolean | undefined
        /** Whether all processes on one `RedisCache` share `rate`, and the waits that a server asks for. Default false. */
        readonly shared?: boolean | undefined
      }
    | undefined
  /** The retry policy for requests that name none, or its options, or a Schedule. Default `RetryPolicy.make()`. */
  readonly retry?: Retry | undefined
  /** Tells an API's own ways of saying "not so fast", beside the usual ones. `text` is the body's first 2 KiB. */
  readonly isRefusal?: IsRefusal | undefined
  /** The User-Agent header. Default: the application's `name/version`. */
  readonly userAgent?: string | undefined
  /** The largest body that is read into memory, after decompression. Default 64 MiB. */
  readonly maxBodyBytes?: number | undefined
  /** The most requests that may be waiting or running. One more fails with a `LimitError`. Default 250,000. */
  readonly maxPending?: number | undefined
  /** How long closing the scope waits for refreshes and cache writes. Default 5 seconds. */
  readonly shutdownGrace?: DurationInput | undefined
  /** Gets each URL, redirects included, and gives the one to use in its place. Null or undefined blocks the request. */
  readonly rewriteUrl?: ((url: string) => string | URL | null | undefined) | undefined
  /** Gets one token for all callers, and renews it when the server answers 401. */
  readonly authenticator?: Authenticator<R> | undefined
  /** More header names to treat as credentials: never printed, dropped at another origin, and cached apart. */
  readonly credentialHeaders?: ReadonlyArray<string> | undefined
  /** A name that separates this queue's cache entries from others'. Default: the client certificate, if any. */
  readonly identity?: string | undefined
}

/** The options, with a type parameter for each callback: the compiler infers no union for one that they share. */
export interface InferredOptions<R, R2, R3 = R> extends Omit<Options, "authenticator" | "intercept" | "callerHeaders"> {
  /** Gets one token for all callers, and renews it when the server answers 401. */
  readonly authenticator?: Authenticator<R> | undefined
  /** Runs around each attempt, to sign or log it. The cache does not see what it changes. */
  readonly intercept?: Intercept<R2> | undefined
  /** More `headers`, found for each request in its caller's context. The cache sees them, so they may name a user. */
  readonly callerHeaders?: CallerHeaders<R3> | undefined
}

/** `Parameters<typeof layer>[0]` makes every type parameter `unknown`, which no program could provide. That counts as none. */
export type KnownNeeds<R> = unknown extends R ? never : R

export const queueOptions = knownNames<Options>("the queue", {
  baseUrl: 1,
  headers: 1,
  callerHeaders: 1,
  cookies: 1,
  staleIfError: 1,
  intercept: 1,
  concurrency: 1,
  perOrigin: 1,
  retry: 1,
  isRefusal: 1,
  userAgent: 1,
  maxBodyBytes: 1,
  maxPending: 1,
  shutdownGrace: 1,
  rewriteUrl: 1,
  authenticator: 1,
  credentialHeaders: 1,
  identity: 1
})
