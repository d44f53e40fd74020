import { Readable, type Transform } from "node:stream"
import * as zlib from "node:zlib"
import { type Fields, tokens } from "../http/message.js"
import { ignoreErrors, TransportError } from "./exchange.js"

export const ACCEPT_ENCODING = "gzip, deflate, br"
export const MAX_CODINGS = 5

export const tooManyCodings = (): TransportError =>
  new TransportError({
    kind: { limit: "contentEncodings", max: MAX_CODINGS },
    message: `the body has more content encodings than the fixed limit of ${MAX_CODINGS}; check the server`
  })

type Coding = "gzip" | "x-gzip" | "deflate" | "br"

const isCoding = (name: string): name is Coding => ["gzip", "x-gzip", "deflate", "br"].includes(name)

// What servers write when they mean no coding at all.
const NO_CODING = ["identity", "none", "binary", "utf-8", "utf8"]

/** The codings to undo, outermost first, or undefined if one of them is unknown. */
export const codingsOf = (headers: Fields): Array<Coding> | undefined => {
  const names = tokens(headers["content-encoding"]).filter((name) => !NO_CODING.includes(name))
  return names.every(isCoding) ? names.reverse() : undefined
}

/** "deflate" means a zlib wrapper (RFC 1950), whose first byte names method 8, but many servers leave the wrapper out. */
const decoderOf = (coding: Coding, first: Uint8Array) => {
  if (coding === "br") return { whole: zlib.brotliDecompressSync, stream: zlib.createBrotliDecompress }
  if (coding !== "deflate") return { whole: zlib.gunzipSync, stream: zlib.createGunzip }
  return ((first[0] ?? 0) & 0x0f) === 8
    ? { whole: zlib.inflateSync, stream: zlib.createInflate }
    : { whole: zlib.inflateRawSync, stream: zlib.createInflateRaw }
}

// Below this a trip to the thread pool costs more than the work.
const MAX_INLINE_BYTES = 256 * 1024

/** Decodes a small body on the spot. Undefined leaves a large or damaged one to the streaming decoder. */
export const decodeInline = (body: Uint8Array, codings: ReadonlyArray<Coding>): Uint8Array | undefined => {
  try {
    const limit = { maxOutputLength: MAX_INLINE_BYTES }
    return codings.reduce<Uint8Array>((bytes, coding) => decoderOf(coding, bytes).whole(bytes, limit), body)
  } catch {
    return undefined
  }
}

/** The decoder is made on the first chunk, which tells the two kinds of deflate apart; an empty body needs none. */
const decodeOnce = (source: Readable, coding: Coding): Readable => {
  let decoder: Transform | undefined
  const output = new Readable({
    read: () => decoder?.resume(),
    destroy: (error, done) => {
      source.destroy()
      decoder?.destroy()
      done(error)
    }
  })
  const fail = (cause: Error) => {
    const message = `the ${coding} content encoding cannot be undone (${cause.message}); the body is damaged or mislabelled`
    output.destroy(new TransportError({ kind: "Broken", message, cause }))
  }
  source.on("error", (error) => output.destroy(error))
  source.on("end", () => decoder === undefined && output.push(null))
  source.once("data", (first: Uint8Array) => {
    const started = (decoder = decoderOf(coding, first).stream())
    started.on("data", (chunk) => output.push(chunk) || started.pause())
    started.on("end", () => output.push(null)).on("error", fail)
    started.write(first)
    source.pipe(started)
  })
  return ignoreErrors(output)
}

/** Decodes no further ahead than its reader, so a size limit holds while decompressing. */
export const decodeStream = (body: Uint8Array | Readable, codings: ReadonlyArray<Coding>): Readable =>
  codings.reduce(decodeOnce, body instanceof Uint8Array ? Readable.from([body]) : body)
