/** Undoes a body's content codings: on the spot for a small one, and otherwise as a stream. */
import { Readable } from "node:stream"
import * as zlib from "node:zlib"
import { type Coding, MAX_CODINGS } from "../http/codings.js"
import { messageOf } from "../description/messageOf.js"
import { type CodedInput, makeInput, runDecoder } from "./codedInput.js"
import { ignoreErrors, TransportError } from "./exchange.js"
import { decodeDeflate, decodeGzip } from "./inflate.js"
import { decodeZstd } from "./zstd.js"

export const tooManyCodings = (): TransportError =>
  new TransportError({
    kind: { limit: "contentEncodings", max: MAX_CODINGS },
    message: `the body has more content encodings than the fixed limit of ${MAX_CODINGS}; check the server`
  })

// Below this a trip to the thread pool costs more than the work.
const inline = { maxOutputLength: 256 * 1024 }

const undoInline = (bytes: Uint8Array, coding: Coding): Uint8Array => {
  if (coding === "br") return zlib.brotliDecompressSync(bytes, inline)
  return (coding === "deflate" ? zlib.inflateSync : zlib.gunzipSync)(bytes, inline)
}

/** Decodes a small, well-formed body on the spot. Undefined leaves any other to the streaming decoder. */
export const decodeInline = (body: Uint8Array, codings: ReadonlyArray<Coding>): Uint8Array | undefined => {
  // Node's own function may drop frames of zstd.
  if (codings.includes("zstd")) return undefined
  try {
    return codings.reduce(undoInline, body)
  } catch {
    return undefined
  }
}

const decoders: Record<Coding, (input: CodedInput) => AsyncIterable<Uint8Array>> = {
  gzip: decodeGzip,
  "x-gzip": decodeGzip,
  deflate: decodeDeflate,
  br: (input) => runDecoder(zlib.createBrotliDecompress(), input),
  zstd: decodeZstd
}

async function* undo(coded: AsyncIterable<Uint8Array>, coding: Coding): AsyncIterable<Uint8Array> {
  const input = makeInput(coded)
  // An empty body has nothing to undo.
  if ((await input.peek(1)).length === 0) return
  yield* decoders[coding](input)
  // Stray bytes are passed over, but the message that holds them has to end well.
  while ((await input.read()).length > 0) continue
}

/** Decodes no further ahead than its reader, so a size limit holds while decompressing. */
export const decodeStream = (body: Uint8Array | Readable, codings: ReadonlyArray<Coding>, onInput: () => void) => {
  const source = ignoreErrors(body instanceof Uint8Array ? Readable.from([body]) : body)
  async function* watched() {
    for await (const chunk of source as AsyncIterable<Uint8Array>) {
      onInput()
      yield chunk
    }
  }
  const decoded = codings.reduce<AsyncIterable<Uint8Array>>(undo, watched())[Symbol.asyncIterator]()
  const damaged = (cause: unknown) => {
    const message = `the ${codings.join(", ")} content encoding cannot be undone (${messageOf(cause)}); the body is damaged or mislabelled`
    return new TransportError({ kind: "Broken", message, cause })
  }
  const output: Readable = new Readable({
    read: () =>
      void decoded.next().then(
        (next) => output.push(next.done ? null : next.value),
        (error: unknown) => output.destroy(source.errored ?? damaged(error))
      ),
    destroy: (error, done) => {
      source.destroy()
      decoded.return?.().catch(() => {})
      done(error)
    }
  })
  return ignoreErrors(output)
}
