import type * as Effect from "effect/Effect"
import type { Readable } from "node:stream"
import type { Head } from "../http/message.js"
import type { Outgoing, TransportError } from "./exchange.js"

/** One attempt at one URL. */
export interface Attempt extends Outgoing {
  /** True hands the body over as it arrives. False waits for all of it, up to `maxBodyBytes`. */
  readonly streaming: boolean
  readonly maxBodyBytes: number
  /** To be called whenever bytes move: the attempt's timeout measures the silence between calls. */
  readonly onActivity: () => void
  /** To be called with the size of each piece of a large body that is handed to the stack. */
  readonly onUpload?: ((bytes: number) => void) | undefined
  /** To be called when the head of the response has come, before its body is waited for. */
  readonly onHead?: ((head: Head) => void) | undefined
  /** Nobody will read the body of a redirect, so it need not be waited for. */
  readonly skipsRedirectBody?: boolean | undefined
  /** Where a download is saved. A gzip file that is labelled as a content coding is then left as it is. */
  readonly savedAs?: string | undefined
}

/** A response of any status. Once decoded it has no Content-Encoding or Content-Length. */
export interface Reply extends Head {
  /** A stream only for a streaming attempt, and even then the whole body if it is already there. */
  readonly body: Uint8Array | Readable
  /** The body was decompressed, so its offsets are not those of the bytes that were sent. */
  readonly decoded: boolean
}

/** What a Network layer provides. */
export interface Service {
  readonly perform: (attempt: Attempt) => Effect.Effect<Reply, TransportError>
}
