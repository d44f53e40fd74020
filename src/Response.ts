/** What a request gives back. */
import type * as Duration from "effect/Duration"
import type { Headers } from "./internal/effect/index.js"

/**
 * Where an answer came from: the origin, a fresh stored response, a stored one that the origin confirmed with a 304,
 * or a stored one past its freshness.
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
  /** The value is soft-expired and a refresh is under way. */
  readonly intermediate: boolean
  /** 0 from the cache; otherwise 1, and one more for each resend. */
  readonly attempts: number
  /** Time on the wire over all attempts, without queueing and pauses. */
  readonly networkTime: Duration.Duration
}
