/** The options of a queue. */
import type * as Effect from "effect/Effect"
import type { Authenticator } from "../../Authenticator.js"
import type { HeadersInput } from "../description/inputTypes.js"
import type { Retry } from "../description/types.js"
import { knownNames } from "../description/unknownOptions.js"
import type { DurationInput } from "../effect/index.js"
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

/** What `layer` takes. A bad value fails the layer with an `InvalidRequestError`. `R` is what its callbacks need. */
export interface Options<R = never> {
  /** A URL without a scheme is added to this one's path, whatever the slashes. */
  readonly baseUrl?: string | URL | undefined
  /** For every request, unless it has its own of that name. With `baseUrl`, they go to its origin only. */
  readonly headers?: HeadersInput | undefined
  /** Asked for the cookies of every hop, and given those that come from the network. */
  readonly cookies?: CookieJar | undefined
  /** For requests that name none. Default: what each response says. */
  readonly staleIfError?: DurationInput | undefined
  /** For signing and logging. The cache's key does not see what it changes. */
  readonly intercept?: Intercept<R> | undefined
  /** The most exchanges at once. Default: 64, not counting slow ones, and 1,024 in all. */
  readonly concurrency?: number | undefined
  /** Limits for each scheme, host and port. */
  readonly perOrigin?:
    | {
        /** The most exchanges at once. Default 32. */
        readonly concurrency?: number | undefined
        /** Default none. */
        readonly rate?: Rate | undefined
        /** Whether the queue learns each origin's pace from its responses. Default true. */
        readonly adaptive?: boolean | undefined
        /** Whether `rate` and holds count for all processes on one `RedisCache`. Default false. */
        readonly shared?: boolean | undefined
      }
    | undefined
  /** For requests that name no policy. A Schedule stands for a policy with that schedule. Default `RetryPolicy.make()`. */
  readonly retry?: Retry | undefined
  /** Default: the application's `name/version`. */
  readonly userAgent?: string | undefined
  /** The limit on a buffered body, after decompression. Default 64 MiB. */
  readonly maxBodyBytes?: number | undefined
  /** One more pending request than this fails with a `LimitError`. Default 250,000. */
  readonly maxPending?: number | undefined
  /** How long closing the scope waits for refreshes and cache writes. Default 5 seconds. */
  readonly shutdownGrace?: DurationInput | undefined
  /** Sees the URL of every hop, and gives the one to use in its place. Null or undefined blocks the request. */
  readonly rewriteUrl?: ((url: string) => string | URL | null | undefined) | undefined
  readonly authenticator?: Authenticator<R> | undefined
  /** Headers that identify the caller, though their names do not say so. They partition the cache. */
  readonly credentialHeaders?: ReadonlyArray<string> | undefined
  /** Partitions the cache by a credential that no header shows, such as a client certificate. Default none. */
  readonly identity?: string | undefined
}

/** The options, with a type parameter for each callback: the compiler infers no union for one that they share. */
export interface InferredOptions<R, R2> extends Omit<Options, "authenticator" | "intercept"> {
  readonly authenticator?: Authenticator<R> | undefined
  readonly intercept?: Intercept<R2> | undefined
}

export const queueOptions = knownNames<Options>("the queue", {
  baseUrl: 1,
  headers: 1,
  cookies: 1,
  staleIfError: 1,
  intercept: 1,
  concurrency: 1,
  perOrigin: 1,
  retry: 1,
  userAgent: 1,
  maxBodyBytes: 1,
  maxPending: 1,
  shutdownGrace: 1,
  rewriteUrl: 1,
  authenticator: 1,
  credentialHeaders: 1,
  identity: 1
})
