/** Compressed bytes as they arrive, and the way to run one of zlib's decoders over them. */
import type { Transform } from "node:stream"
import type { Zlib } from "node:zlib"
import { noBytes } from "../http/message.js"

export interface CodedInput {
  /** The next bytes, which stay unread. There are at least `count` of them, unless the body ends sooner. */
  peek(count: number): Promise<Uint8Array>
  /** Passes over bytes that `peek` gave. */
  skip(count: number): void
  /** Up to `max` of the next bytes, or none at the end. */
  read(max?: number): Promise<Uint8Array>
  /** Puts back the end of what `read` has just given. */
  unread(bytes: Uint8Array): void
}

export const makeInput = (chunks: AsyncIterable<Uint8Array>): CodedInput => {
  const source = chunks[Symbol.asyncIterator]()
  let held: Uint8Array = noBytes

  const peek = async (count: number) => {
    while (held.length < count) {
      const next = await source.next()
      if (next.done) break
      held = held.length === 0 ? next.value : Buffer.concat([held, next.value])
    }
    return held
  }

  const skip = (count: number) => {
    held = held.subarray(count)
  }

  const read = async (max = Infinity) => {
    const bytes = (await peek(1)).subarray(0, max)
    skip(bytes.length)
    return bytes
  }

  const unread = (bytes: Uint8Array) => {
    held = held.length === 0 ? bytes : Buffer.concat([bytes, held])
  }

  return { peek, skip, read, unread }
}

/**
 * Yields the output of one compressed stream, no further ahead than its reader, and leaves what follows that stream
 * unread. It does not pipe, since a decoder ends by itself at stray bytes and must not be written to after that.
 */
export async function* runDecoder(decoder: Transform & Zlib, input: Pick<CodedInput, "read" | "unread">) {
  let last: Uint8Array = noBytes
  let fedBytes = 0
  const feed = async () => {
    while (decoder.bytesWritten === fedBytes && !decoder.destroyed) {
      last = await input.read()
      if (last.length === 0) {
        decoder.end()
        return
      }
      fedBytes += last.length
      await new Promise((onWritten) => decoder.write(last, onWritten))
    }
  }
  feed().catch((error: Error) => decoder.destroy(error))
  yield* decoder as AsyncIterable<Uint8Array>
  const unusedBytes = fedBytes - decoder.bytesWritten
  input.unread(last.subarray(last.length - unusedBytes))
}
