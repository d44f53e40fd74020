/** The bytes of a batch's journal. docs/storage-formats.md describes them. */
import { hash } from "node:crypto"
import { crc32 } from "node:zlib"
import { jsonOf } from "./itemJson.js"

/** The header is as long as a record, so that no record lies across two sectors of a disk. */
export const RECORD_BYTES = 32

export const MAGIC = "effect-volley batch journal "
export const HEADER = Buffer.from(`${MAGIC}001\n`)

const DIGEST_AT = 8
const DIGEST_BYTES = 16
const OCCURRENCE_AT = 24
const CHECKSUM_AT = 28

export interface ItemId {
  /** The first 16 bytes of the SHA-256 of the item's JSON, as Latin-1 text. */
  readonly digest: string
  /** How many equal items came before it. */
  readonly occurrence: number
}

/** An item's write is about to be sent, that write was not carried out, or the item is done. */
export type Kind = "S" | "N" | "D"

export interface JournalRecord extends ItemId {
  readonly kind: Kind
}

/** Throws for an item that has no JSON. */
export const digestOf = (item: unknown): string => hash("sha256", jsonOf(item), "binary").slice(0, DIGEST_BYTES)

export const encode = (kind: Kind, { digest, occurrence }: ItemId): Buffer => {
  const bytes = Buffer.allocUnsafe(RECORD_BYTES).fill(0)
  bytes.write(kind, 0, "latin1")
  bytes.write(digest, DIGEST_AT, "latin1")
  bytes.writeUInt32BE(occurrence, OCCURRENCE_AT)
  bytes.writeUInt32BE(crc32(bytes.subarray(0, CHECKSUM_AT)), CHECKSUM_AT)
  return bytes
}

/** "blank" is a record of zeros, which is what a power cut leaves of a sector that was never written. */
export const decode = (bytes: Buffer): JournalRecord | "blank" | "damaged" => {
  const kind = bytes.toString("latin1", 0, 1)
  const isWhole = crc32(bytes.subarray(0, CHECKSUM_AT)) === bytes.readUInt32BE(CHECKSUM_AT)
  if (!isWhole || (kind !== "S" && kind !== "N" && kind !== "D")) {
    return bytes.every((byte) => byte === 0) ? "blank" : "damaged"
  }
  const digest = bytes.toString("latin1", DIGEST_AT, DIGEST_AT + DIGEST_BYTES)
  return { kind, digest, occurrence: bytes.readUInt32BE(OCCURRENCE_AT) }
}
