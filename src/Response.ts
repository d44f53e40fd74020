/** What a request gives back. */
import type * as Duration from "effect/Duration"
import type { Headers } from "./internal/effect/index.js"

/**
 * Where a response came from: the server, the cache while it was fresh, the cache after the server confirmed it with a
 * 304, or the cache though it was stale.
 */
export type Source = "network" | "cache" | "revalidated" | "stale"

interface Head {
  readonly status: number
  /** By lower-case name, repeated fields joined with ", ". */
  readonly headers: Headers.Headers
  /** Each Set-Cookie line on its own. */
  readonly setCookies: ReadonlyArray<string>
  /** The URL that answered, after redirects. */
  readonly url: string
}

/** A response before parsing, as custom parsers and errors see it. Each caller gets a copy of its own. */
export interface RawResponse extends Head {
  /** Decompressed, but not decoded as text. */
  readonly body: Uint8Array
}

/** A parsed value with the facts of how it was obtained. */
export interface Response<A> extends Head {
  readonly value: A
  readonly source: Source
  /** Whether the value is stale, and a refresh is under way. */
  readonly intermediate: boolean
  /** How many times the request was sent. It is 0 for a cache hit. */
  readonly attempts: number
  /** The time that all attempts took, without queueing and pauses. */
  readonly networkTime: Duration.Duration
}
