/** The default stack: one exchange of the transport as an Effect. */
import type * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { constVoid } from "effect/Function"
import { Readable } from "node:stream"
import * as Fx from "../effect/index.js"
import { noBytes } from "../http/message.js"
import { atEndOfTurn } from "../host/endOfTurn.js"
import type { Transport } from "../transport/transport.js"
import { classify } from "./classify.js"
import { ignoreErrors, type Incoming, type Outgoing, type TransportError } from "./exchange.js"

const READ_AHEAD_BYTES = 64 * 1024

/**
 * A body that ends in the same turn of the event loop as its headers, as most do, is handed over whole, and no stream is
 * ever made for it.
 */
export const sendWith =
  (transport: Transport) =>
  ({
    body,
    headers,
    method,
    onInterim = constVoid,
    onQueued,
    url
  }: Outgoing): Effect.Effect<Incoming, TransportError> =>
    Fx.callback((resume) => {
      const early: Array<Uint8Array> = []
      let stream: Readable | undefined
      let answered = false
      let ended = false
      let failure: TransportError | undefined

      const takeBody = (): Uint8Array | Readable => {
        if (ended) return early.length > 1 ? Buffer.concat(early) : (early[0] ?? noBytes)
        stream = new Readable({
          highWaterMark: READ_AHEAD_BYTES,
          read: () => control.resume(),
          destroy: (error, done) => {
            control.abort()
            done(error)
          }
        })
        for (const chunk of early.splice(0)) stream.push(chunk)
        return failure === undefined ? ignoreErrors(stream) : ignoreErrors(stream).destroy(failure)
      }

      const control = transport.send(
        { origin: url.origin, path: url.pathname + url.search, method, headers, body },
        {
          onInterim,
          onQueued,
          onHead: (status, lines, statusText) => {
            answered = true
            atEndOfTurn(() => resume(Exit.succeed({ status, statusText, headers: lines, body: takeBody() })))
          },
          onData: (chunk) => (stream === undefined ? early.push(chunk) > 0 : stream.push(chunk)),
          onEnd: () => {
            ended = true
            stream?.push(null)
          },
          onError: (error, connected) => {
            failure = classify(error, { connected, maxHeaderBytes: transport.maxHeaderBytes })
            if (answered) stream?.destroy(failure)
            else resume(Exit.fail(failure))
          }
        }
      )
      return () => control.abort()
    })
