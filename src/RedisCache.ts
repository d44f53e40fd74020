/** One cache for many processes, which also merges their requests. It needs the optional peer `redis`. */
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import { Cache } from "./Cache.js"
import * as check from "./internal/description/check.js"
import { knownNames } from "./internal/description/unknownOptions.js"
import * as Fx from "./internal/effect/index.js"
import type { DurationInput } from "./internal/effect/index.js"
import { prefixOf, sourceOf } from "./internal/redis/options.js"
import { makeRedis } from "./internal/redis/redis.js"
import type { InvalidRequestError } from "./VolleyError.js"

/** A client from `createClient`, `createSentinel` or `createCluster` of the `redis` package. */
export interface Client {
  readonly isOpen: boolean
  readonly duplicate: () => unknown
}

/** What `layer` takes. Give either `url` or `client`. */
export interface Options {
  /** Such as "redis://localhost:6379" or "rediss://user:password@host/2". */
  readonly url?: string | URL | undefined
  /** It carries the commands and is never closed. A duplicate of it listens for changes. */
  readonly client?: Client | undefined
  /** Every key starts with this, after the client's `keyPrefix`. Processes with the same share a cache. Default "volley". */
  readonly prefix?: string | undefined
  /** After waiting this long for a reply, requests go on without Redis until it is back. Default 500 ms. */
  readonly timeout?: DurationInput | undefined
  /** How long an entry is kept for revalidation once it can no longer be served. Default 1 day. */
  readonly keepStale?: DurationInput | undefined
  /** The longest wait for another process's fetch of the same thing. 0 turns that waiting off. Default 10 seconds. */
  readonly maxLeaseWait?: DurationInput | undefined
  /** A larger entry is not stored, since it would block the server. Default 8 MiB. */
  readonly maxEntryBytes?: number | undefined
}

const known = knownNames<Options>("RedisCache", {
  url: 1,
  client: 1,
  prefix: 1,
  timeout: 1,
  keepStale: 1,
  maxLeaseWait: 1,
  maxEntryBytes: 1
})

const settingsOf = (options: Options) => {
  known.note(options)
  return {
    prefix: prefixOf(options),
    timeoutMillis: Math.min(check.positiveMillis("timeout", options.timeout ?? 500), 2 ** 29),
    keepStaleMillis: check.millis("keepStale", options.keepStale ?? "1 day"),
    maxLeaseWaitMillis: check.millis("maxLeaseWait", options.maxLeaseWait ?? "10 seconds"),
    maxEntryBytes: check.count("maxEntryBytes", options.maxEntryBytes ?? 8 * 1024 * 1024, 0)
  }
}

/** A Cache in Redis. It starts even if Redis is down. Put it under `Cache.layerTiered` for hits from memory. */
export const layer = (options: Options): Layer.Layer<Cache, InvalidRequestError> =>
  Fx.layerScoped(
    Cache,
    Effect.gen(function* () {
      const settings = yield* check.checked(() => settingsOf(options))
      return yield* makeRedis(yield* sourceOf("RedisCache", options), settings)
    })
  )
