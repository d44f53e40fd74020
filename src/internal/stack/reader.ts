/** A Node stream as the body of an answer. */
import { finished, type Readable } from "node:stream"
import { makeCompletion } from "../concurrency/completion.js"
import type { BodyReader } from "../description/answer.js"
import { classify } from "./classify.js"
import type { TransportError } from "./exchange.js"

/** Reads a stream no faster than it is asked to. It rejects with a `TransportError`. */
export const readerOf = (source: Readable): BodyReader => {
  const ending = makeCompletion()
  let result: { readonly error: TransportError | undefined } | undefined
  let wake = () => {}
  finished(source, (error) => {
    result ??= { error: error ? classify(error) : undefined }
    wake()
  })
  source.on("readable", () => wake())
  return {
    read: async () => {
      while (!ending.isOver()) {
        const chunk = source.read() as Uint8Array | null
        if (chunk !== null) return chunk
        if (result !== undefined) break
        await new Promise<void>((resolve) => {
          wake = resolve
        })
      }
      ending.end()
      if (result?.error !== undefined) throw result.error
      return undefined
    },
    cancel: (error) => {
      // Even without an error of its own, a body that was given up must not pass for whole.
      result ??= { error: classify(error ?? new Error("the body was given up")) }
      source.destroy()
      wake()
      ending.end()
    },
    onEnd: ending.onEnd
  }
}
