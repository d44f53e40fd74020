/** Reads a journal of format 1, so that it can be rewritten in the present one. docs/storage-formats.md describes both. */
import type { FileHandle } from "node:fs/promises"
import { crc32 } from "node:zlib"
import { damagedAt, encode, MAGIC } from "./format.js"
import { WHOLE_ITEM } from "./journal.js"

export const HEADER_V1 = Buffer.from(`${MAGIC}001\n`)

const RECORD_BYTES = 32
const DIGEST_AT = 8
const OCCURRENCE_AT = 24
const CHECKSUM_AT = 28

const READ_BYTES = 1024 * 1024

/** A record of format 1 keeps its meaning, under a kind that says how its item is known. */
const KINDS = { S: "s", N: "n", D: "d" } as const

const convert = (bytes: Buffer): Buffer | undefined => {
  const kind = bytes.toString("latin1", 0, 1)
  const isWhole = crc32(bytes.subarray(0, CHECKSUM_AT)) === bytes.readUInt32BE(CHECKSUM_AT)
  if (!isWhole || (kind !== "S" && kind !== "N" && kind !== "D")) return undefined
  const digest = bytes.toString("latin1", DIGEST_AT, OCCURRENCE_AT)
  return encode(KINDS[kind], { digest, occurrence: bytes.readUInt32BE(OCCURRENCE_AT) }, WHOLE_ITEM)
}

/** Gives the file's records in the present format, many at a time. It throws for damage that is no torn end. */
export async function* convertRecords(handle: FileHandle): AsyncGenerator<Buffer> {
  const buffer = Buffer.alloc(READ_BYTES)
  let position = HEADER_V1.length
  let tornAt: number | undefined

  while (true) {
    const { bytesRead } = await handle.read(buffer, 0, READ_BYTES, position)
    if (bytesRead < RECORD_BYTES) return

    const records: Array<Buffer> = []
    for (let at = 0; at + RECORD_BYTES <= bytesRead; at += RECORD_BYTES, position += RECORD_BYTES) {
      const bytes = buffer.subarray(at, at + RECORD_BYTES)
      const record = convert(bytes)
      // Zeros are what a power cut leaves of a sector that was never written.
      if (record === undefined && bytes.every((byte) => byte === 0)) continue
      // The record that was lost may have told of a write, so going on could send that twice.
      if (tornAt !== undefined) throw damagedAt(tornAt)
      if (record === undefined) tornAt = position
      else records.push(record)
    }
    yield Buffer.concat(records)
  }
}
