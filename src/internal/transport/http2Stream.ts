/** One exchange on one HTTP/2 stream. */
import { once } from "node:events"
import { type ClientHttp2Session, type ClientHttp2Stream, constants, type OutgoingHttpHeaders } from "node:http2"
import { coded, type Control, type Lines, linesOf, type Recipient, trimmed, type WireRequest } from "./wire.js"

/** What a stream needs of its connection. */
export interface Carrier {
  readonly session: ClientHttp2Session
  readonly maxHeaderBytes: number
  /** RFC 9113 §6.8: streams above this were not processed. */
  lastAccepted(): number
  goawayCode(): number | undefined
  onActivity(): void
  onHttp1Required(): void
  /** By one, as a stream starts or stops waiting for the peer rather than for its reader. */
  onMoving(change: number): void
  /** `abandoned` if its caller gave up on it. */
  onClosed(abandoned: boolean): void
}

// RFC 9113 §8.2.2, and Host, which becomes :authority.
const OF_HTTP1 = /^(connection|host|http2-settings|keep-alive|proxy-connection|te|transfer-encoding|upgrade)$/

const headersOf = ({ body, headers, method, origin, path }: WireRequest): OutgoingHttpHeaders => {
  const authority = String(headers.host ?? origin.slice("https://".length))
  const all: OutgoingHttpHeaders = { ":method": method, ":path": path, ":authority": authority }
  for (const name in headers) {
    const value = headers[name]
    if (value === undefined || (OF_HTTP1.test(name) && !(name === "te" && value === "trailers"))) continue
    // RFC 9113 §8.2.1: white space around a value makes the request malformed.
    all[name] = typeof value === "string" ? trimmed(value) : [...value]
  }
  if (body instanceof Uint8Array) all["content-length"] = body.length
  else if (body === undefined) all["content-length"] = /^(POST|PUT|PATCH)$/.test(method) ? 0 : undefined
  return all
}

/**
 * Node ends a stream's readable side after a reset too, and after one without an error code nothing shows it. Only
 * END_STREAM ends it before the stream has closed.
 */
const onEndStream = (stream: ClientHttp2Stream, then: () => void): void => {
  const push = stream.push.bind(stream)
  stream.push = (chunk: unknown) => {
    if (chunk === null && !stream.closed) then()
    return push(chunk)
  }
}

const upload = async (
  body: AsyncIterable<Uint8Array>,
  length: number,
  stream: ClientHttp2Stream,
  signal: AbortSignal
) => {
  let sent = 0
  for await (const chunk of body) {
    if (signal.aborted || stream.closed) return
    sent += chunk.length
    if (sent > length) break
    if (!stream.write(chunk)) await once(stream, "drain", { signal }).catch(() => {})
  }
  if (Number.isNaN(length) || sent === length) stream.end()
  else throw coded("UND_ERR_REQ_CONTENT_LENGTH_MISMATCH", "the request's body does not have its stated length")
}

const resetError = ({ rstCode }: ClientHttp2Stream) =>
  coded("ERR_HTTP2_STREAM_ERROR", `the stream was closed with code ${rstCode} before its end`)

/** RFC 9113 §8.7: whether the origin has said that it did not process a stream, and if that may go on for ever. */
const refusalOf = ({ id, rstCode }: ClientHttp2Stream, carrier: Carrier): "excused" | "refused" | undefined => {
  const lastAccepted = carrier.lastAccepted()
  if (id === undefined) return "refused"
  if (id > lastAccepted) return lastAccepted > 0 ? "excused" : "refused"
  // After a GOAWAY, Node gives its code to the streams that were accepted too.
  if (rstCode === carrier.goawayCode()) return undefined
  const isRefused = rstCode === constants.NGHTTP2_HTTP_1_1_REQUIRED || rstCode === constants.NGHTTP2_REFUSED_STREAM
  return isRefused ? "refused" : undefined
}

/** Throws if the stream cannot be opened. */
export const openStream = (carrier: Carrier, request: WireRequest, recipient: Recipient): Control => {
  const { body } = request
  // `close` would first end the upload, and the origin would take the part for the whole.
  const uploading = body && new AbortController()
  const stream = carrier.session.request(headersOf(request), {
    endStream: body === undefined,
    ...(uploading && { signal: uploading.signal })
  })
  let answered = false
  let whole = false
  let over = false
  let moving = false
  let trailers: Lines = {}
  let failure: unknown
  /** Node tells of the head a tick late, so data from the same read come before it. */
  const early: Array<Buffer> = []

  const move = (next: boolean) => {
    if (next !== moving) carrier.onMoving(next ? 1 : -1)
    moving = next
  }
  /** True the first time. */
  const finish = (abandoned = false) => {
    if (over) return false
    over = true
    move(false)
    uploading?.abort()
    if (!stream.closed && !whole) stream.close(constants.NGHTTP2_CANCEL)
    // Unread data would keep the stream from being freed.
    stream.resume()
    carrier.onClosed(abandoned)
    return true
  }
  const fail = (error: unknown) => {
    if (finish()) recipient.onError(error, true)
  }

  const onData = (chunk: Buffer) => {
    carrier.onActivity()
    if (!answered) {
      early.push(chunk)
      return
    }
    if (over || recipient.onData(chunk) || whole) return
    stream.pause()
    move(false)
  }

  move(true)
  onEndStream(stream, () => {
    whole = true
    // What has come is whole, and must not be lost with the connection. The window bounds it.
    stream.resume()
  })
  stream.on("response", (headers, _flags, flat: Array<string> = Object.entries(headers).flat().map(String)) => {
    answered = true
    carrier.onActivity()
    if (flat.reduce((sum, it) => sum + it.length, 0) > carrier.maxHeaderBytes) {
      fail(coded("UND_ERR_HEADERS_OVERFLOW", "the response's headers are too large"))
    } else if (!over) recipient.onHead(Number(headers[":status"]), linesOf(flat), "")
    early.splice(0).forEach(onData)
  })
  stream.on("headers", () => {
    carrier.onActivity()
    if (!over) recipient.onInterim()
  })
  stream.on("trailers", (_headers, _flags, flat: Array<string> = []) => {
    trailers = linesOf(flat)
  })
  stream.on("data", onData)
  const conclude = () => {
    if (answered && whole && stream.readableLength === 0) {
      if (finish()) recipient.onEnd(trailers)
      return
    }
    if (stream.rstCode === constants.NGHTTP2_HTTP_1_1_REQUIRED) carrier.onHttp1Required()
    const error = failure ?? resetError(stream)
    const refusal = answered ? undefined : refusalOf(stream, carrier)
    if (refusal === undefined) fail(error)
    else if (finish()) recipient.onUnprocessed(error, refusal === "excused")
  }
  stream.on("error", (error: Error) => {
    failure = error
  })
  stream.on("end", conclude).on("close", conclude)

  if (body instanceof Uint8Array) stream.end(body)
  else if (body && uploading)
    upload(body, Number(request.headers["content-length"]), stream, uploading.signal).catch(fail)

  return {
    abort: () => void finish(true),
    resume: () => {
      if (over) return
      move(true)
      stream.resume()
    }
  }
}
