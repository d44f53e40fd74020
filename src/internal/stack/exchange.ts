import * as Data from "effect/Data"
import * as Predicate from "effect/Predicate"
import type { Readable } from "node:stream"
import type { Fields } from "../http/message.js"

/** One request as it goes on the wire. */
export interface Outgoing {
  readonly method: string
  readonly url: URL
  /** By lower-case name, already checked. Content-Length is among them where it is known. */
  readonly headers: Fields
  readonly body: Uint8Array | AsyncIterable<Uint8Array> | undefined
  /** A stack that sees a 1xx response calls this, so that the request does not time out while the server works. */
  readonly onInterim?: (() => void) | undefined
  /** @internal The default stack gives this what takes a request back, and returns true, while none of it has left. */
  readonly onQueued?: ((withdraw: () => boolean) => void) | undefined
}

/** One response as it comes off the wire. */
export interface Incoming {
  readonly status: number
  readonly statusText?: string | undefined
  /** By lower-case name, with an array for a repeated field. */
  readonly headers: Readonly<Record<string, string | ReadonlyArray<string> | undefined>>
  /** The whole body if it is already there, or else a stream of it. Destroying the stream aborts the request. */
  readonly body: Uint8Array | Readable
}

/** Why a request got no response. The queue makes a `VolleyError` of it for each caller. */
export class TransportError extends Data.TaggedError("TransportError")<{
  /** "NoConnection": nothing was sent. "Broken": the request may have arrived. "Invalid": it cannot be sent. */
  readonly kind: "NoConnection" | "Broken" | "Timeout" | "Invalid" | { readonly limit: string; readonly max: number }
  readonly message: string
  readonly cause?: unknown
}> {}

/** Whether no connection was made, in time or at all. */
export const isUnsent = ({ cause, kind }: TransportError): boolean =>
  kind === "NoConnection" || (Predicate.hasProperty(cause, "code") && cause.code === "UND_ERR_CONNECT_TIMEOUT")

export const overLimit = (what: string, limit: string, max: number): TransportError =>
  new TransportError({ kind: { limit, max }, message: `${what} ${max} bytes; raise the ${limit} option to accept it` })

export const ignoreErrors = (stream: Readable): Readable => stream.on("error", () => {})
