import type * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { finished, type Readable } from "node:stream"
import { afterRealTime } from "../concurrency/realTime.js"
import * as Fx from "../effect/index.js"
import { classify } from "./classify.js"
import { ignoreErrors, overLimit, type TransportError } from "./exchange.js"
import type { Attempt, Reply } from "./network.js"

export const discard = (body: Uint8Array | Readable | undefined): void => {
  if (body !== undefined && !(body instanceof Uint8Array)) ignoreErrors(body).destroy()
}

export const tooLarge = (max: number): TransportError => overLimit("the body is larger than", "maxBodyBytes", max)

/** Waits for the rest of a reply's body, up to the size limit. */
export const readWhole = (
  reply: Reply,
  { maxBodyBytes, onActivity }: Pick<Attempt, "maxBodyBytes" | "onActivity">
): Effect.Effect<Reply, TransportError> => {
  const { body, headers } = reply
  if ((body instanceof Uint8Array ? body.length : Number(headers["content-length"])) > maxBodyBytes) {
    discard(body)
    return Exit.fail(tooLarge(maxBodyBytes))
  }
  if (body instanceof Uint8Array) return Exit.succeed(reply)
  return Fx.callback((resume) => {
    const chunks: Array<Uint8Array> = []
    let size = 0
    body.on("data", (chunk: Uint8Array) => {
      onActivity()
      size += chunk.length
      if (size > maxBodyBytes) body.destroy(tooLarge(maxBodyBytes))
      else chunks.push(chunk)
    })
    finished(body, (error) => {
      if (size > maxBodyBytes) resume(Exit.fail(tooLarge(maxBodyBytes)))
      else resume(error ? Exit.fail(classify(error)) : Exit.succeed({ ...reply, body: Buffer.concat(chunks, size) }))
    })
    return () => discard(body)
  })
}

/** A body that takes longer than this may be a stream that its caller wants piece by piece. */
const MAX_SHORT_MILLIS = 1000

/** Waits for the rest of a body that proves to be short. Any other is left as it was. */
export const readIfShort = (
  reply: Reply,
  maxBytes: number,
  { onActivity }: Pick<Attempt, "onActivity">
): Effect.Effect<Reply, TransportError> => {
  const { body } = reply
  if (body instanceof Uint8Array) return Exit.succeed(reply)
  return Fx.callback((resume) => {
    const chunks: Array<Uint8Array> = []
    let size = 0

    const stopReading = (): void => {
      cancelTimer()
      stopWatching()
      body.off("readable", read)
    }

    const putBack = (): void => {
      stopReading()
      if (size > 0) body.unshift(Buffer.concat(chunks, size))
      resume(Exit.succeed(reply))
    }

    // A stream without an encoding gives bytes.
    const nextChunk = () => body.read() as Uint8Array | null

    const read = (): void => {
      for (let chunk = nextChunk(); chunk !== null; chunk = nextChunk()) {
        onActivity()
        chunks.push(chunk)
        size += chunk.length
        if (size > maxBytes) return putBack()
      }
    }

    const cancelTimer = afterRealTime(MAX_SHORT_MILLIS, putBack)
    const stopWatching = finished(ignoreErrors(body), (error) => {
      stopReading()
      resume(error ? Exit.fail(classify(error)) : Exit.succeed({ ...reply, body: Buffer.concat(chunks, size) }))
    })
    body.on("readable", read)
    return () => {
      stopReading()
      discard(body)
    }
  })
}
