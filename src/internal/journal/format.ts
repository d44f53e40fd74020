/** The bytes of a batch's journal, format 2. docs/storage-formats.md describes them. */
import { crc32 } from "node:zlib"
import type { ItemId, Scheme, StepId } from "./journal.js"

export const MAGIC = "effect-volley batch journal "
export const HEADER = Buffer.from(`${MAGIC}002\n`)

/** The marks follow the header, in the same sector of the disk, and are rewritten in place. */
export const MARKS_BYTES = 32
export const RECORDS_AT = HEADER.length + MARKS_BYTES

export interface Marks {
  readonly scheme: Scheme
  /** Up to here the file has been synced, so nothing before is a torn end. */
  readonly syncedTo: number
  /** Up to here it has records without which a write or a row could be repeated. */
  readonly neededTo: number
}

/**
 * S: a write is about to leave. C: one was carried out. N: none was. R: a step's result. D: the item is done.
 * O: rows are about to go to the output. The small letters are the records of format 1.
 */
export type Kind = "S" | "C" | "N" | "R" | "D" | "O" | "s" | "n" | "d"

const isKind = (text: string): text is Kind => "SCNRDOsnd".includes(text)

export const HEAD_BYTES = 44

const LENGTH_AT = 4
const DIGEST_AT = 8
const OCCURRENCE_AT = 24
const STEP_AT = 28
const PAYLOAD_CHECKSUM_AT = 36
const CHECKSUM_AT = 40

export interface RecordHead extends ItemId {
  readonly kind: Kind
  readonly step: StepId
  readonly payloadBytes: number
  readonly payloadChecksum: number
}

export const damagedAt = (position: number): Error =>
  new Error(`it is damaged at byte ${position}; restore it, or remove it to start from the beginning`)

export const encodeMarks = ({ neededTo, scheme, syncedTo }: Marks): Buffer => {
  const bytes = Buffer.alloc(MARKS_BYTES)
  bytes.write(scheme === "key" ? "K" : "J", 0, "latin1")
  bytes.writeBigUInt64BE(BigInt(syncedTo), 8)
  bytes.writeBigUInt64BE(BigInt(neededTo), 16)
  bytes.writeUInt32BE(crc32(bytes.subarray(0, 28)), 28)
  return bytes
}

export const decodeMarks = (bytes: Buffer): Marks | undefined => {
  if (bytes.length < MARKS_BYTES || crc32(bytes.subarray(0, 28)) !== bytes.readUInt32BE(28)) return undefined
  return {
    scheme: bytes.toString("latin1", 0, 1) === "K" ? "key" : "content",
    syncedTo: Number(bytes.readBigUInt64BE(8)),
    neededTo: Number(bytes.readBigUInt64BE(16))
  }
}

export const encode = (kind: Kind, { digest, occurrence }: ItemId, step: StepId, payload = ""): Buffer => {
  const payloadBytes = Buffer.byteLength(payload)
  const bytes = Buffer.allocUnsafe(HEAD_BYTES + payloadBytes).fill(0, 0, HEAD_BYTES)
  bytes.write(kind, 0, "latin1")
  bytes.write(digest, DIGEST_AT, "latin1")
  bytes.writeUInt32BE(occurrence, OCCURRENCE_AT)
  bytes.write(step, STEP_AT, "latin1")
  if (payloadBytes > 0) {
    bytes.write(payload, HEAD_BYTES)
    bytes.writeUInt32BE(payloadBytes, LENGTH_AT)
    bytes.writeUInt32BE(crc32(bytes.subarray(HEAD_BYTES)), PAYLOAD_CHECKSUM_AT)
  }
  bytes.writeUInt32BE(crc32(bytes.subarray(0, CHECKSUM_AT)), CHECKSUM_AT)
  return bytes
}

/** Undefined for bytes that are no whole head. */
export const decodeHead = (bytes: Buffer): RecordHead | undefined => {
  if (bytes.length < HEAD_BYTES) return undefined
  const kind = bytes.toString("latin1", 0, 1)
  if (!isKind(kind) || crc32(bytes.subarray(0, CHECKSUM_AT)) !== bytes.readUInt32BE(CHECKSUM_AT)) return undefined
  return {
    kind,
    digest: bytes.toString("latin1", DIGEST_AT, OCCURRENCE_AT),
    occurrence: bytes.readUInt32BE(OCCURRENCE_AT),
    step: bytes.toString("latin1", STEP_AT, PAYLOAD_CHECKSUM_AT),
    payloadBytes: bytes.readUInt32BE(LENGTH_AT),
    payloadChecksum: bytes.readUInt32BE(PAYLOAD_CHECKSUM_AT)
  }
}

export const isPayloadOf = ({ payloadBytes, payloadChecksum }: RecordHead, payload: Buffer): boolean =>
  payload.length === payloadBytes && (payloadBytes === 0 || crc32(payload) === payloadChecksum)
