/** However a compressed body is cut, split or padded, its reader gets the whole content or an error. */
import { describe, expect, it } from "@effect/vitest"
import { Effect, FastCheck as fc, Layer } from "effect"
import { HttpStack, RetryPolicy } from "effect-volley"
import { hash } from "node:crypto"
import { Readable } from "node:stream"
import * as zlib from "node:zlib"
import { get, openQueue, settle, times } from "../support/queue.js"

const hasZstd = "zstdCompressSync" in zlib

// Between them they have zstd's raw, run-length and compressed blocks, and every size of its length field.
const TEXTS = ["a", "hello ".repeat(50), "x".repeat(300_000), times(4000, (n) => hash("sha256", `${n}`)).join()]

const halves = (text) => [text.slice(0, text.length >> 1), text.slice(text.length >> 1)]
const zstd = (text, params = {}) => zlib.zstdCompressSync(text, { params })
const skippable = Buffer.of(0x53, 0x2a, 0x4d, 0x18, 2, 0, 0, 0, 1, 2)
const brotli = (text) => zlib.brotliCompressSync(text, { params: { [zlib.constants.BROTLI_PARAM_QUALITY]: 2 } })

/** A name, the Content-Encoding, and the members or frames of a text. */
const formats = [
  ["gzip", "gzip", (text) => [zlib.gzipSync(text)]],
  ["gzip in two members", "gzip", (text) => halves(text).map((it) => zlib.gzipSync(it))],
  ["deflate", "deflate", (text) => [zlib.deflateSync(text)]],
  ["raw deflate", "deflate", (text) => [zlib.deflateRawSync(text)]],
  ["brotli", "br", (text) => [brotli(text)]],
  ["brotli over gzip", "gzip, br", (text) => [brotli(zlib.gzipSync(text))]],
  ["zstd", "zstd", (text) => [zstd(text)]],
  ["zstd with a checksum", "zstd", (text) => [zstd(text, { [zlib.constants.ZSTD_c_checksumFlag]: 1 })]],
  ["zstd without a length", "zstd", (text) => [zstd(text, { [zlib.constants.ZSTD_c_contentSizeFlag]: 0 })]],
  ["zstd in several frames", "zstd", (text) => halves(text).flatMap((it) => [skippable, zstd(it)])]
].filter(([, coding]) => hasZstd || coding !== "zstd")

/** An offset, often near one of the ends, where the headers and trailers are. */
const offsets = (size) => {
  const near = Math.min(size, 24)
  return fc.oneof(
    fc.nat(size),
    fc.nat(near),
    fc.nat(near).map((back) => size - back)
  )
}

const splitAt = (bytes, points) => {
  const edges = [0, ...points.toSorted((a, b) => a - b), bytes.length]
  return edges.slice(1).map((end, index) => bytes.subarray(edges[index], end))
}

async function* arriving(pieces, breaks) {
  for (const piece of pieces) {
    await Effect.runPromise(settle)
    if (piece.length > 0) yield piece
  }
  if (breaks) throw new Error("reset")
}

/** Gives a function that reads these bytes: whole without `points`, and otherwise in pieces. */
const openReader = (coding) =>
  Effect.gen(function* () {
    let body
    const send = () => Effect.succeed({ status: 200, headers: { "content-encoding": coding }, body })
    const stack = Layer.succeed(HttpStack.HttpStack, { send })
    const { queue } = yield* openQueue({ stack, cache: "none", retry: RetryPolicy.none })
    return (bytes, points, breaks = false) => {
      body = points === undefined ? bytes : Readable.from(arriving(splitAt(bytes, points), breaks))
      return Effect.match(queue.execute(get("/")), { onSuccess: (it) => it, onFailure: ({ _tag }) => _tag })
    }
  })

describe.each(formats)("a body in %s", (_, coding, encode) => {
  const check = (name, arbitraryOf, property) =>
    it.scopedLive(name, () =>
      Effect.gen(function* () {
        const read = yield* openReader(coding)
        for (const [seed, text] of TEXTS.entries()) {
          const frames = encode(text)
          const bytes = Buffer.concat(frames)
          const points = fc.option(fc.array(offsets(bytes.length), { maxLength: 6 }), { nil: undefined })
          for (const sample of fc.sample(fc.tuple(points, arbitraryOf(bytes.length)), { seed, numRuns: 20 })) {
            const outcome = (...args) => Effect.map(read(...args), (it) => (it === text ? "whole" : it.slice(0, 40)))
            yield* property({ outcome, bytes, frames }, ...sample)
          }
        }
      })
    )
  const toBeOneOf = (allowed) => Effect.map((outcome) => expect(allowed).toContain(outcome))

  // Bytes that could start another member or frame are no stray bytes.
  const strays = () =>
    fc.uint8Array({ minLength: 1, maxLength: 20 }).filter(([it]) => it !== 0x1f && it !== 0x28 && it >> 4 !== 5)

  check("is whole however it is split", fc.constant, ({ bytes, outcome }, points) =>
    outcome(bytes, points).pipe(toBeOneOf(["whole"]))
  )

  check("is whole with stray bytes after it", strays, ({ bytes, outcome }, points, stray) =>
    outcome(Buffer.concat([bytes, stray]), points).pipe(toBeOneOf(["whole"]))
  )

  check("is an error if the connection breaks after stray bytes", strays, ({ bytes, outcome }, points = [], stray) =>
    outcome(Buffer.concat([bytes, stray, stray]), [...points, bytes.length + 1], true).pipe(toBeOneOf(["NetworkError"]))
  )

  check("is whole or an error if it is cut", offsets, ({ bytes, frames, outcome }, points, size) => {
    // A body that ends between frames, or in the trailer of a gzip member, is a valid shorter one.
    const slack = coding === "gzip" ? 8 : 0
    const ends = frames.slice(0, -1).map((_, index) => Buffer.concat(frames.slice(0, index + 1)).length)
    if (size === 0 || ends.some((end) => size <= end && size >= end - slack)) return Effect.void
    return outcome(bytes.subarray(0, size), points).pipe(toBeOneOf(["whole", "NetworkError"]))
  })
})
