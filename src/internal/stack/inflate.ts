/**
 * The wrappers around a deflate stream, read here because zlib takes a missing trailer or stray bytes for damage.
 * The deflate stream marks its own end, so a body that was cut is still found out.
 */
import * as zlib from "node:zlib"
import { noBytes } from "../http/message.js"

interface Wrapper {
  /** Undefined if more bytes are needed. It throws if these are no such header. */
  readonly headerBytes: (bytes: Uint8Array) => number | undefined
  readonly checksum: (bytes: Uint8Array, sum: number | undefined) => number
  readonly trailer: (sum: number, size: number) => Buffer
  /** Whether what follows a stream is another one, and not stray bytes. */
  readonly continues: (bytes: Uint8Array) => boolean
}

const MAX_HEADER_BYTES = 128 * 1024

const startsGzip = (bytes: Uint8Array) => bytes[0] === 0x1f && (bytes[1] ?? 0x8b) === 0x8b

/** RFC 1952 */
export const gzip: Wrapper = {
  headerBytes: (bytes) => {
    if (!startsGzip(bytes) || (bytes[2] ?? 8) !== 8) throw new Error("incorrect header")
    const flags = bytes[3] ?? 0
    let at = flags & 4 ? 12 + (bytes[10] ?? 0) + 256 * (bytes[11] ?? 0) : 10
    for (const text of [8, 16]) if (flags & text) at = bytes.indexOf(0, at) + 1 || bytes.length + 1
    if (flags & 2) at += 2
    return at <= bytes.length ? at : undefined
  },
  checksum: zlib.crc32,
  trailer: (sum, size) => {
    const bytes = Buffer.alloc(8)
    bytes.writeUInt32LE(size % 2 ** 32, bytes.writeUInt32LE(sum))
    return bytes
  },
  continues: startsGzip
}

const adler32 = (bytes: Uint8Array, sum = 1): number => {
  let [low, high] = [sum & 0xffff, sum >>> 16]
  for (const byte of bytes) high = (high + (low = (low + byte) % 65521)) % 65521
  return high * 0x10000 + low
}

/** RFC 1950 */
const zlibWrapper: Wrapper = {
  headerBytes: (bytes) => (bytes.length < 2 ? undefined : 2),
  checksum: adler32,
  trailer: (sum) => Buffer.of(sum >>> 24, sum >>> 16, sum >>> 8, sum),
  continues: () => false
}

const noWrapper: Wrapper = { ...zlibWrapper, headerBytes: () => 0, checksum: () => 0, trailer: () => Buffer.of() }

/** "deflate" means a zlib wrapper, whose first byte names method 8, but many servers leave the wrapper out. */
export const wrapperOfDeflate = (first: Uint8Array): Wrapper =>
  ((first[0] ?? 0) & 0x0f) === 8 ? zlibWrapper : noWrapper

/** Yields the output of one deflate stream, and returns the input that came after it. */
async function* inflateRaw(first: Uint8Array, source: AsyncIterator<Uint8Array>) {
  const inflater = zlib.createInflateRaw({ chunkSize: 64 * 1024 })
  let [last, fed] = [first, 0]
  const feed = async () => {
    for (;;) {
      fed += last.length
      await new Promise((written) => inflater.write(last, written))
      if (inflater.bytesWritten < fed || inflater.destroyed) return
      const next = await source.next()
      if (next.done) return void inflater.end()
      last = next.value
    }
  }
  feed().catch((error: Error) => inflater.destroy(error))
  yield* inflater as AsyncIterable<Uint8Array>
  return last.subarray(last.length - (fed - inflater.bytesWritten))
}

/** Undoes a wrapped deflate stream, no further ahead than its reader. As much of a trailer as there is must be right. */
export async function* unwrap(wrapper: Wrapper, first: Uint8Array, source: AsyncIterator<Uint8Array>) {
  let held = first
  const fill = async (enough: () => boolean) => {
    while (!enough()) {
      const next = await source.next()
      if (next.done) return
      held = Buffer.concat([held, next.value])
    }
  }
  do {
    await fill(() => wrapper.headerBytes(held) !== undefined || held.length > MAX_HEADER_BYTES)
    const start = wrapper.headerBytes(held)
    if (start === undefined) throw new Error("the header does not end")
    let [sum, size] = [wrapper.checksum(noBytes, undefined), 0]
    const output = inflateRaw(held.subarray(start), source)
    try {
      for (;;) {
        const { done, value } = await output.next()
        if (done) {
          held = value
          break
        }
        sum = wrapper.checksum(value, sum)
        size += value.length
        yield value
      }
    } finally {
      await output.return(noBytes)
    }
    const trailer = wrapper.trailer(sum, size)
    await fill(() => held.length >= trailer.length + 2)
    if (!trailer.subarray(0, held.length).equals(held.subarray(0, trailer.length)))
      throw new Error("incorrect checksum")
    held = held.subarray(trailer.length)
  } while (wrapper.continues(held))
}
