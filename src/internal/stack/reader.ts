import { finished, type Readable } from "node:stream"
import type { BodyReader } from "../description/answer.js"
import { classify } from "./classify.js"
import type { TransportError } from "./exchange.js"

/** Something that happens once, and those who want to hear of it, even afterwards. */
export const makeEnding = () => {
  let callbacks: Array<() => void> | undefined = []
  return {
    isOver: (): boolean => callbacks === undefined,
    onEnd: (callback: () => void): void => void (callbacks?.push(callback) ?? callback()),
    end: (): void => {
      const all = callbacks
      callbacks = undefined
      all?.forEach((callback) => callback())
    }
  }
}

/** Reads a stream no faster than it is asked to. It rejects with a `TransportError`. */
export const readerOf = (source: Readable): BodyReader => {
  const ending = makeEnding()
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
        await new Promise<void>((resolve) => (wake = resolve))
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
