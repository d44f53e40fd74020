/**
 * A zstd body is one or more frames (RFC 8878 §3). Their bounds are found here, because Node's decoder may stop after the
 * first frame, and on Node 22 it takes a frame that was cut for a whole one.
 */
import type { Transform } from "node:stream"
import * as zlib from "node:zlib"
import { noBytes } from "../http/message.js"
import { type CodedInput, runDecoder } from "./codedInput.js"

const FRAME_MAGIC = [0x28, 0xb5, 0x2f, 0xfd]
/** The low four bits of the first byte may be anything. */
const SKIPPABLE_MAGIC = [0x50, 0x2a, 0x4d, 0x18]
const BLOCK_HEADER_BYTES = 3
const RUN_LENGTH_BLOCK = 1

// The types of Node 20 do not know it, and the coding is accepted only where it exists.
const createDecoder = () =>
  (zlib as unknown as { createZstdDecompress(): Transform & zlib.Zlib }).createZstdDecompress()

const cutShort = () => new Error("unexpected end of file")

/** The start of a magic number counts too, so that a body which is cut there is found out. */
const startsWith = (bytes: Uint8Array, magic: Array<number>, firstMask = 0xff): boolean =>
  bytes.length > 0 && bytes.subarray(0, 4).every((byte, at) => (at === 0 ? byte & firstMask : byte) === magic[at])

/** The little-endian number of `size` bytes at `offset` in what is unread. */
const peekNumber = async (input: CodedInput, offset: number, size: number): Promise<number> => {
  const bytes = await input.peek(offset + size)
  if (bytes.length < offset + size) throw cutShort()
  return Buffer.from(bytes.subarray(offset, offset + size)).readUIntLE(0, size)
}

async function* take(input: CodedInput, count: number) {
  for (let left = count; left > 0;) {
    const bytes = await input.read(left)
    if (bytes.length === 0) throw cutShort()
    left -= bytes.length
    yield bytes
  }
}

/** §3.1.1.1: the magic number, the descriptor, and the three fields whose sizes that gives. */
const frameHeaderBytes = (descriptor: number): number => {
  const isSingleSegment = (descriptor & 0x20) !== 0
  const windowBytes = isSingleSegment ? 0 : 1
  const dictionaryIdBytes = [0, 1, 2, 4][descriptor & 3] ?? 0
  const contentSizeBytes = [isSingleSegment ? 1 : 0, 2, 4, 8][descriptor >> 6] ?? 0
  return FRAME_MAGIC.length + 1 + windowBytes + dictionaryIdBytes + contentSizeBytes
}

/** Yields the bytes of one frame, and throws if the body ends within it. */
async function* frameBytes(input: CodedInput) {
  const descriptor = await peekNumber(input, FRAME_MAGIC.length, 1)
  yield* take(input, frameHeaderBytes(descriptor))
  for (let isLast = false; !isLast;) {
    // §3.1.1.2: one bit marks the last block, two give its type, and the rest its size.
    const header = await peekNumber(input, 0, BLOCK_HEADER_BYTES)
    isLast = (header & 1) === 1
    const contentBytes = ((header >> 1) & 3) === RUN_LENGTH_BLOCK ? 1 : header >> 3
    yield* take(input, BLOCK_HEADER_BYTES + contentBytes)
  }
  const hasChecksum = (descriptor & 4) !== 0
  if (hasChecksum) yield* take(input, 4)
}

const decodeFrame = (input: CodedInput) => {
  const frame = frameBytes(input)
  const read = async () => (await frame.next()).value ?? noBytes
  return runDecoder(createDecoder(), { read, unread: () => {} })
}

/** §3.1.2: a magic number, a size, and that many bytes which are no content. */
const skipFrame = async (input: CodedInput) => {
  const size = await peekNumber(input, SKIPPABLE_MAGIC.length, 4)
  const frame = take(input, SKIPPABLE_MAGIC.length + 4 + size)
  while (!(await frame.next()).done) continue
}

/** Yields the content of every frame, and leaves any stray bytes after the last one unread. */
export async function* decodeZstd(input: CodedInput): AsyncIterable<Uint8Array> {
  for (let frames = 0; ; frames++) {
    const start = await input.peek(FRAME_MAGIC.length)
    if (startsWith(start, FRAME_MAGIC)) yield* decodeFrame(input)
    else if (startsWith(start, SKIPPABLE_MAGIC, 0xf0)) await skipFrame(input)
    else if (frames === 0) throw new Error("incorrect header")
    else return
  }
}
