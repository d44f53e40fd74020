/**
 * The wrappers around a deflate stream, read here because zlib takes a missing trailer or stray bytes for damage.
 * The deflate stream marks its own end, so a body that was cut is still found out.
 */
import * as zlib from "node:zlib"
import { noBytes } from "../http/message.js"
import { type CodedInput, runDecoder } from "./codedInput.js"

interface Wrapper {
  /** Undefined if more bytes are needed. It throws if these are no such header. */
  readonly headerBytes: (bytes: Uint8Array) => number | undefined
  readonly checksum: (bytes: Uint8Array, sum: number | undefined) => number
  readonly trailer: (sum: number, size: number) => Buffer
  /** Whether what follows a stream is another one, and not stray bytes. */
  readonly continues: (bytes: Uint8Array) => boolean
}

const MAX_HEADER_BYTES = 128 * 1024

// The flags of a gzip header.
const HAS_HEADER_CHECKSUM = 2
const HAS_EXTRA = 4
const HAS_NAME = 8
const HAS_COMMENT = 16

/** The offset after a text that ends in a zero byte, or one past all the bytes if its end has not come. */
const afterText = (bytes: Uint8Array, start: number): number => {
  const end = bytes.indexOf(0, start)
  return end < 0 ? bytes.length + 1 : end + 1
}

const startsGzip = (bytes: Uint8Array) => bytes[0] === 0x1f && (bytes[1] ?? 0x8b) === 0x8b

/** RFC 1952 */
const gzip: Wrapper = {
  headerBytes: (bytes) => {
    if (!startsGzip(bytes) || (bytes[2] ?? 8) !== 8) throw new Error("incorrect header")
    const flags = bytes[3] ?? 0
    let at = 10
    if (flags & HAS_EXTRA) at += 2 + (bytes[10] ?? 0) + 256 * (bytes[11] ?? 0)
    if (flags & HAS_NAME) at = afterText(bytes, at)
    if (flags & HAS_COMMENT) at = afterText(bytes, at)
    if (flags & HAS_HEADER_CHECKSUM) at += 2
    return at <= bytes.length ? at : undefined
  },
  checksum: zlib.crc32,
  trailer: (sum, size) => {
    const bytes = Buffer.alloc(8)
    bytes.writeUInt32LE(sum, 0)
    bytes.writeUInt32LE(size % 2 ** 32, 4)
    return bytes
  },
  continues: startsGzip
}

const adler32 = (bytes: Uint8Array, sum = 1): number => {
  let low = sum & 0xffff
  let high = sum >>> 16
  for (const byte of bytes) {
    low = (low + byte) % 65521
    high = (high + low) % 65521
  }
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
const wrapperOfDeflate = (first: Uint8Array): Wrapper => (((first[0] ?? 0) & 0x0f) === 8 ? zlibWrapper : noWrapper)

const skipHeader = async (wrapper: Wrapper, input: CodedInput): Promise<void> => {
  for (let wanted = 1; wanted <= MAX_HEADER_BYTES;) {
    const bytes = await input.peek(wanted)
    const size = wrapper.headerBytes(bytes)
    if (size !== undefined) return input.skip(size)
    if (bytes.length < wanted) break
    wanted = bytes.length + 1
  }
  throw new Error("the header does not end")
}

/** As much of a trailer as there is must be right. */
const checkTrailer = async (expected: Buffer, input: CodedInput): Promise<void> => {
  const found = (await input.peek(expected.length)).subarray(0, expected.length)
  if (!expected.subarray(0, found.length).equals(found)) throw new Error("incorrect checksum")
  input.skip(found.length)
}

async function* unwrap(wrapper: Wrapper, input: CodedInput): AsyncIterable<Uint8Array> {
  do {
    await skipHeader(wrapper, input)
    let sum = wrapper.checksum(noBytes, undefined)
    let size = 0
    for await (const chunk of runDecoder(zlib.createInflateRaw({ chunkSize: 64 * 1024 }), input)) {
      sum = wrapper.checksum(chunk, sum)
      size += chunk.length
      yield chunk
    }
    await checkTrailer(wrapper.trailer(sum, size), input)
  } while (wrapper.continues(await input.peek(2)))
}

/** Yields the content of every member, and leaves any stray bytes after the last one unread. */
export const decodeGzip = (input: CodedInput): AsyncIterable<Uint8Array> => unwrap(gzip, input)

/** Yields the content, with or without a zlib wrapper, and leaves any stray bytes unread. */
export async function* decodeDeflate(input: CodedInput): AsyncIterable<Uint8Array> {
  yield* unwrap(wrapperOfDeflate(await input.peek(1)), input)
}
