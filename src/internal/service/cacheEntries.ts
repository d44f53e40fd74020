/** Lists what the cache holds. */
import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import { CacheError } from "../cache/store.js"
import { isFresh } from "../http/freshness.js"
import { mayGuessLifetime } from "../http/sharing.js"
import { parseHttpUrl } from "../http/url.js"
import type { Core } from "../pipeline.js"
import type { CacheEntry } from "./types.js"

export const unlistable = Stream.fail(new CacheError({ message: "only the caches of this package can be listed" }))

/** What the store holds once the changes so far have reached it. */
export const cacheEntries = ({ timers, cache }: Core): Stream.Stream<CacheEntry, CacheError> =>
  Stream.unwrap(Effect.as(cache.settled, cache.store.listStored ?? unlistable)).pipe(
    Stream.map(([key, entry]) => {
      const url = parseHttpUrl(key.name)
      const guesses = url === undefined || mayGuessLifetime(url)
      return (cache.amend(key, entry)?.responses ?? []).map((stored) => ({
        url: key.name,
        status: stored.status,
        bytes: stored.body.length,
        fresh: isFresh(stored, guesses, timers.wallTime()),
        receivedAt: stored.receivedAt
      }))
    }),
    Stream.flatMap((rows) => Stream.fromIterable(rows))
  )
