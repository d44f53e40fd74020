import { Readable, type Transform } from "node:stream"
import * as zlib from "node:zlib"
import { type Coding, MAX_CODINGS } from "../http/codings.js"
import { messageOf } from "../description/messageOf.js"
import { ignoreErrors, TransportError } from "./exchange.js"
import { gzip, unwrap, wrapperOfDeflate } from "./inflate.js"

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
  try {
    return codings.reduce(undoInline, body)
  } catch {
    return undefined
  }
}

// The types of Node 20 do not know it, and the coding is accepted only where it exists.
const createZstd = () => (zlib as unknown as { createZstdDecompress(): Transform }).createZstdDecompress()

async function* through(decoder: Transform, first: Uint8Array, source: AsyncIterator<Uint8Array>) {
  const rest = Readable.from({ [Symbol.asyncIterator]: () => ({ next: () => source.next() }) }, { highWaterMark: 1 })
  decoder.write(first)
  yield* rest.on("error", (error) => decoder.destroy(error)).pipe(decoder) as AsyncIterable<Uint8Array>
}

async function* undo(coded: AsyncIterable<Uint8Array>, coding: Coding): AsyncIterable<Uint8Array> {
  const source = coded[Symbol.asyncIterator]()
  const first = await source.next()
  // An empty body has nothing to undo.
  if (first.done) return
  if (coding === "br") yield* through(zlib.createBrotliDecompress(), first.value, source)
  else if (coding === "zstd") yield* through(createZstd(), first.value, source)
  else yield* unwrap(coding === "deflate" ? wrapperOfDeflate(first.value) : gzip, first.value, source)
  // Stray bytes are passed over, but the message that holds them has to end well.
  while (!(await source.next()).done);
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
