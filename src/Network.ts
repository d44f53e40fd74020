/** Runs one attempt over the HttpStack, and adds default headers, decompression and the size limit. */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Layer from "effect/Layer"
import { HttpStack } from "./HttpStack.js"
import * as Fx from "./internal/effect/index.js"
import { ACCEPT_ENCODING, codingsOf, isGzipFile, MAX_CODINGS, undoable } from "./internal/http/codings.js"
import { hasContent, type Head, noBytes, withFields, without } from "./internal/http/message.js"
import { isRedirect } from "./internal/http/redirect.js"
import { discard, readWhole } from "./internal/stack/body.js"
import { decodeInline, decodeStream, tooManyCodings } from "./internal/stack/decode.js"
import type { Incoming, Outgoing, TransportError } from "./internal/stack/exchange.js"
import type { Attempt, Reply, Service } from "./internal/stack/network.js"

export type { Attempt, Reply, Service }

/** The tag of the Network service. */
export class Network extends Fx.Tag("effect-volley/Network")<Network, Service>() {}

const UPLOAD_SLICE_BYTES = 64 * 1024
const ACCEPT_ANY = { accept: "*/*" }

/** Sends a large body in slices, so that a slow upload is not taken for silence. */
async function* paced(
  body: Uint8Array | AsyncIterable<Uint8Array>,
  { onActivity, onUpload = () => onActivity() }: Attempt
) {
  for await (const chunk of body instanceof Uint8Array ? [body] : body) {
    for (let at = 0; at < chunk.length; at += UPLOAD_SLICE_BYTES) {
      const slice = chunk.subarray(at, at + UPLOAD_SLICE_BYTES)
      onUpload(slice.length)
      yield slice
    }
  }
}

const acceptEncoding = ({ "accept-encoding": offer, range }: Outgoing["headers"]): string => {
  // A range of compressed bytes could not be decoded on its own.
  if (offer === undefined) return range === undefined ? ACCEPT_ENCODING : "identity"
  return undoable(offer)
}

// RFC 9110 §5.3: these are no lists, so a repeat is some gateway's mistake.
const SINGLETONS = /^(content-(length|location|range|type)|date|etag|last-modified|retry-after)$/

const joined = (name: string, values: ReadonlyArray<string>): string =>
  (name === "location" ? values.slice(0, 1) : SINGLETONS.test(name) ? [...new Set(values)] : values).join(", ")

const withDefaults = (given: Outgoing["headers"]): Outgoing["headers"] => {
  const headers = withFields(ACCEPT_ANY, given)
  headers["accept-encoding"] = acceptEncoding(given)
  return headers
}

const toOutgoing = (attempt: Attempt, { body, headers, method, url } = attempt): Outgoing => ({
  method,
  url,
  headers: withDefaults(headers),
  body:
    body === undefined || (body instanceof Uint8Array && body.length <= UPLOAD_SLICE_BYTES)
      ? body
      : paced(body, attempt),
  onInterim: attempt.onActivity,
  onQueued: attempt.onQueued
})

const toReply = ({ body, headers: lines, status, statusText = "" }: Incoming): Reply => {
  const headers: Record<string, string> = {}
  let setCookies: ReadonlyArray<string> = []
  for (const name in lines) {
    const value = lines[name]
    if (value === undefined) continue
    if (name === "set-cookie") setCookies = typeof value === "string" ? [value] : value
    else headers[name] = typeof value === "string" ? value : joined(name, value)
  }
  return { status, statusText, headers, setCookies, body, decoded: false }
}

const limit = (reply: Reply, attempt: Attempt): Effect.Effect<Reply, TransportError> =>
  attempt.streaming ? Exit.succeed(reply) : readWhole(reply, attempt)

const withoutFraming = ({ headers }: Head) =>
  without(headers, (name) => name === "content-encoding" || name === "content-length")

/** An unknown coding keeps its header: fetch hands such a body on, and a parser's caller is told. */
const codingsToUndo = ({ headers, status }: Reply, { headers: asked, savedAs, url }: Attempt) => {
  if (headers["content-encoding"] === undefined) return undefined
  const unasked = savedAs !== undefined && status < 300 && asked["accept-encoding"] === "identity"
  return unasked && isGzipFile(headers, [url.pathname, savedAs]) ? undefined : codingsOf(headers)
}

const receive = (reply: Reply, attempt: Attempt): Effect.Effect<Reply, TransportError> => {
  attempt.onActivity()
  attempt.onHead?.(reply)
  const { body } = reply
  if (!hasContent(attempt.method, reply.status)) {
    discard(body)
    return Exit.succeed(body === noBytes ? reply : { ...reply, body: noBytes })
  }
  const codings = codingsToUndo(reply, attempt)
  if (attempt.skipsRedirectBody && isRedirect(reply) && (codings !== undefined || !(body instanceof Uint8Array))) {
    discard(body)
    return Exit.succeed({ ...reply, headers: withoutFraming(reply), body: noBytes })
  }
  if (codings === undefined || codings.length === 0) return limit(reply, attempt)
  if (codings.length > MAX_CODINGS) {
    discard(body)
    return Exit.fail(tooManyCodings())
  }
  const whole = body instanceof Uint8Array
  const inline = whole ? (body.length === 0 ? body : decodeInline(body, codings)) : undefined
  const decoded = inline ?? decodeStream(body, codings, attempt.onActivity)
  return limit({ ...reply, headers: withoutFraming(reply), body: decoded, decoded: true }, attempt)
}

/** The standard Network, over whichever HttpStack is provided. */
export const layer: Layer.Layer<Network, never, HttpStack> = Layer.effect(
  Network,
  Effect.map(HttpStack, (stack) => ({
    perform: (attempt) =>
      Effect.flatMap(stack.send(toOutgoing(attempt)), (incoming) => receive(toReply(incoming), attempt))
  }))
  // Effect builds a layer once for a whole program, so a second Network would send through the first one's stack.
).pipe(Layer.fresh)
