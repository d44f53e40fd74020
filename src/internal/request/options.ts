import type * as Duration from "effect/Duration"
import type { Authenticator } from "../../Authenticator.js"
import type { RetryPolicy } from "../../RetryPolicy.js"

/** Requests a second, or at most `limit` in any stretch of `interval`. Retries and redirects count; cache hits do not. */
export type Rate = number | { readonly limit: number; readonly interval: Duration.DurationInput }

/** What `layer` takes. A bad value fails the layer with an `InvalidRequestError`. */
export interface Options {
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
  /** Headers that identify the caller, though their names do not say so. They partition the cache. */
  readonly credentialHeaders?: ReadonlyArray<string> | undefined
  /** Partitions the cache by a credential that no header shows, such as a client certificate. Default none. */
  readonly identity?: string | undefined
}
