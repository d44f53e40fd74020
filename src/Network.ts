/** Makes a usable response of one exchange: default headers, decompression and the size limit. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Layer from "effect/Layer"
import type { Readable } from "node:stream"
import { HttpStack } from "./HttpStack.js"
import { hasContent, type Head, noBytes, without } from "./internal/http/message.js"
import { discard, readWhole } from "./internal/stack/body.js"
import {
  ACCEPT_ENCODING,
  codingsOf,
  decodeInline,
  decodeStream,
  MAX_CODINGS,
  tooManyCodings
} from "./internal/stack/decode.js"
import type { Incoming, Outgoing, TransportError } from "./internal/stack/exchange.js"

/** One attempt at one URL. */
export interface Attempt extends Outgoing {
  /** True hands the body over as it arrives. False waits for all of it, up to `maxBodyBytes`. */
  readonly streaming: boolean
  readonly maxBodyBytes: number
  /** To be called whenever bytes move: the attempt's timeout measures the silence between calls. */
  readonly onActivity: () => void
}

/** A response of any status. Once decoded it has no Content-Encoding or Content-Length. */
export interface Reply extends Head {
  /** A stream only for a streaming attempt, and even then the whole body if it is already there. */
  readonly body: Uint8Array | Readable
  /** A content coding was undone, so offsets in the body are not offsets on the wire. */
  readonly decoded: boolean
}

/** What a Network layer provides. */
export interface Service {
  readonly perform: (attempt: Attempt) => Effect.Effect<Reply, TransportError>
}

/** The tag of the Network service. */
export class Network extends Context.Tag("effect-volley/Network")<Network, Service>() {}

const UPLOAD_SLICE_BYTES = 64 * 1024

/** Sends a large body in slices, so that a slow upload is not taken for silence. */
async function* paced(body: Uint8Array | AsyncIterable<Uint8Array>, onActivity: () => void) {
  for await (const chunk of body instanceof Uint8Array ? [body] : body) {
    for (let at = 0; at < chunk.length; at += UPLOAD_SLICE_BYTES) {
      onActivity()
      yield chunk.subarray(at, at + UPLOAD_SLICE_BYTES)
    }
  }
}

const toOutgoing = ({ body, headers, method, onActivity, url }: Attempt): Outgoing => ({
  method,
  url,
  // A range of compressed bytes could not be decoded on its own.
  headers: { accept: "*/*", "accept-encoding": headers.range === undefined ? ACCEPT_ENCODING : "identity", ...headers },
  body:
    body === undefined || (body instanceof Uint8Array && body.length <= UPLOAD_SLICE_BYTES)
      ? body
      : paced(body, onActivity)
})

const toReply = ({ body, headers: lines, status, statusText = "" }: Incoming): Reply => {
  const headers: Record<string, string> = {}
  let setCookies: ReadonlyArray<string> = []
  for (const name in lines) {
    const value = lines[name]
    if (value === undefined) continue
    if (name === "set-cookie") setCookies = typeof value === "string" ? [value] : value
    else headers[name] = typeof value === "string" ? value : value.join(", ")
  }
  return { status, statusText, headers, setCookies, body, decoded: false }
}

const limit = (reply: Reply, attempt: Attempt): Effect.Effect<Reply, TransportError> =>
  attempt.streaming ? Exit.succeed(reply) : readWhole(reply, attempt)

const receive = (reply: Reply, attempt: Attempt): Effect.Effect<Reply, TransportError> => {
  attempt.onActivity()
  const { body } = reply
  if (!hasContent(attempt.method, reply.status)) {
    discard(body)
    return Exit.succeed(body === noBytes ? reply : { ...reply, body: noBytes })
  }
  // An unknown coding keeps its header: fetch hands such a body on, and a parser's caller is told.
  const codings = reply.headers["content-encoding"] === undefined ? undefined : codingsOf(reply.headers)
  if (codings === undefined || codings.length === 0) return limit(reply, attempt)
  if (codings.length > MAX_CODINGS) {
    discard(body)
    return Exit.fail(tooManyCodings())
  }
  const whole = body instanceof Uint8Array
  const inline = whole ? (body.length === 0 ? body : decodeInline(body, codings)) : undefined
  const decoded = inline ?? decodeStream(body, codings)
  if (!whole) body.on("data", attempt.onActivity)
  const headers = without(reply.headers, (name) => name === "content-encoding" || name === "content-length")
  return limit({ ...reply, headers, body: decoded, decoded: true }, attempt)
}

/** The standard Network, over whichever HttpStack is provided. */
export const layer: Layer.Layer<Network, never, HttpStack> = Layer.effect(
  Network,
  Effect.map(HttpStack, (stack) => ({
    perform: (attempt) =>
      Effect.flatMap(stack.send(toOutgoing(attempt)), (incoming) => receive(toReply(incoming), attempt))
  }))
)
