import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { Readable } from "node:stream"
import type { Dispatcher } from "undici"
import { hasContent, noBytes } from "../http/message.js"
import { classify } from "./classify.js"
import { ignoreErrors, type Incoming, type Outgoing, type TransportError } from "./exchange.js"
import type { Liveness } from "./liveness.js"

const READ_AHEAD_BYTES = 64 * 1024

/**
 * Receives one response. The waiting fiber wakes a microtask after the headers, by when a small response has ended, so
 * most bodies are handed over whole and no stream is ever made.
 */
class Receiver implements Dispatcher.DispatchHandler {
  private controller: Dispatcher.DispatchController | undefined
  private started = false
  private ended = false
  private aborted = false
  private missingBytes = 0
  private failure: TransportError | undefined
  private chunks: Array<Uint8Array> = []
  private stream: Readable | undefined

  constructor(
    private readonly resume: (result: Effect.Effect<Incoming, TransportError>) => void,
    private readonly method: string,
    private readonly maxHeaderBytes: number,
    private readonly liveness: Liveness
  ) {
    liveness.set(this, true)
  }

  abort(): void {
    this.aborted = true
    this.liveness.set(this, false)
    if (!this.ended) this.controller?.abort(new Error("aborted"))
  }

  onRequestStart(controller: Dispatcher.DispatchController): void {
    this.controller = controller
    // undici offers no way to abort before it has a connection.
    if (this.aborted) this.abort()
  }

  onResponseStart(_: unknown, status: number, headers: Incoming["headers"], statusText?: string): void {
    if (status < 200) return
    this.started = true
    if (hasContent(this.method, status)) this.missingBytes = Number(headers["content-length"])
    this.resume(
      Effect.suspend(() =>
        this.failure ? Exit.fail(this.failure) : Exit.succeed({ status, statusText, headers, body: this.body() })
      )
    )
  }

  onResponseData(controller: Dispatcher.DispatchController, chunk: Uint8Array): void {
    this.missingBytes -= chunk.length
    if (this.stream === undefined) this.chunks.push(chunk)
    else if (!this.stream.push(chunk)) {
      this.liveness.set(this, false)
      controller.pause()
    }
  }

  onResponseEnd(): void {
    // Node takes some resets of an HTTP/2 stream for its end.
    if (this.missingBytes > 0) return this.onResponseError(undefined, new Error("the body is shorter than its length"))
    this.ended = true
    this.liveness.set(this, false)
    this.stream?.push(null)
  }

  onResponseError(_: unknown, error: unknown): void {
    if (this.ended || this.aborted) return
    this.ended = true
    this.liveness.set(this, false)
    this.failure = classify(error, { connected: this.controller !== undefined, maxHeaderBytes: this.maxHeaderBytes })
    if (this.started) this.stream?.destroy(this.failure)
    else this.resume(Exit.fail(this.failure))
  }

  private body(): Uint8Array | Readable {
    const { chunks } = this
    this.chunks = []
    if (this.ended) return chunks.length > 1 ? Buffer.concat(chunks) : (chunks[0] ?? noBytes)
    const stream = new Readable({
      highWaterMark: READ_AHEAD_BYTES,
      read: () => {
        this.liveness.set(this, !this.ended)
        this.controller?.resume()
      },
      destroy: (error, done) => {
        this.abort()
        done(error)
      }
    })
    for (const chunk of chunks) stream.push(chunk)
    return (this.stream = ignoreErrors(stream))
  }
}

export const sendWithUndici =
  (dispatcher: Dispatcher, maxHeaderBytes: number, liveness: Liveness) =>
  ({ body, headers, method, url }: Outgoing): Effect.Effect<Incoming, TransportError> =>
    Effect.async((resume) => {
      const receiver = new Receiver(resume, method, maxHeaderBytes, liveness)
      const payload =
        body === undefined || body instanceof Uint8Array ? body : Readable.from(body, { objectMode: false })
      try {
        dispatcher.dispatch(
          { origin: url.origin, path: url.pathname + url.search, method, headers, body: payload ?? null },
          receiver
        )
      } catch (error) {
        receiver.onResponseError(undefined, error)
      }
      return Effect.sync(() => receiver.abort())
    })
