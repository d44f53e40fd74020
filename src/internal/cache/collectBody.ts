/** Stores a body that its caller reads as a stream. */
import { makeCompletion } from "../concurrency/completion.js"
import type { BodyReader } from "../description/answer.js"
import type { Message } from "../http/message.js"
import type { Recorder } from "./recorder.js"

/** Keeps a copy of a body as it is read, and records it if all of it comes within the limit. */
export const collectBody = (body: BodyReader, head: Message, recorder: Recorder, maxBytes: number): BodyReader => {
  const completion = makeCompletion()
  let chunks: Array<Uint8Array> | undefined = []
  let size = 0
  let isReading = false
  let hasArrived = false

  // The end is announced only once the body is recorded, since the right to store it ends then.
  const endIfDone = () => {
    if (hasArrived && !isReading) completion.end()
  }

  const keep = (chunk: Uint8Array) => {
    size += chunk.length
    if (size > maxBytes) {
      chunks = undefined
      recorder.displace(head)
    }
    chunks?.push(new Uint8Array(chunk))
  }

  const record = () => {
    try {
      if (chunks !== undefined) recorder.record({ ...head, body: Buffer.concat(chunks, size) })
    } catch {
      // A freshness function threw. The callers have their bytes, so the response is just not stored.
    }
    chunks = undefined
  }

  const read = async () => {
    isReading = true
    try {
      const chunk = await body.read()
      if (chunk === undefined) record()
      else keep(chunk)
      return chunk
    } finally {
      isReading = false
      endIfDone()
    }
  }

  body.onEnd(() => {
    hasArrived = true
    endIfDone()
  })
  return { read, cancel: (error) => body.cancel(error), onEnd: completion.onEnd }
}
