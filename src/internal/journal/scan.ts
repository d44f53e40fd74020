/** Reads a journal's records from first to last, and tells a torn end from damage. */
import type { FileHandle } from "node:fs/promises"
import { damagedAt, decodeHead, HEAD_BYTES, isPayloadOf, type Marks, type RecordHead, RECORDS_AT } from "./format.js"

const READ_BYTES = 1024 * 1024

/** A crash tears one page at most. More noise than that is no torn end. */
const MAX_TORN_BYTES = 4096

/** `payloadAt` is where the payload lies in the file. Its bytes are valid only during the call. */
export type OnRecord = (head: RecordHead, payload: Buffer, payloadAt: number) => void

/** A window on the file, which moves forward. */
const makeWindow = (handle: FileHandle, size: number) => {
  let bytes = Buffer.alloc(0)
  let from = 0
  return {
    has: (position: number, length: number): boolean => Math.min(position + length, size) <= from + bytes.length,
    load: async (position: number, length: number): Promise<void> => {
      bytes = Buffer.allocUnsafe(Math.min(Math.max(length, READ_BYTES), size - position))
      from = position
      const { bytesRead } = await handle.read(bytes, 0, bytes.length, position)
      bytes = bytes.subarray(0, bytesRead)
    },
    at: (position: number, length: number): Buffer => bytes.subarray(position - from, position - from + length)
  }
}

/** Gives the offset at which the last whole record ends. It throws for damage. */
export const scan = async (handle: FileHandle, { neededTo, syncedTo }: Marks, onRecord: OnRecord): Promise<number> => {
  const { size } = await handle.stat()
  const window = makeWindow(handle, size)
  let position = RECORDS_AT

  while (true) {
    if (!window.has(position, HEAD_BYTES)) await window.load(position, HEAD_BYTES)
    const head = decodeHead(window.at(position, HEAD_BYTES))
    const length = HEAD_BYTES + (head?.payloadBytes ?? 0)
    if (!window.has(position, length)) await window.load(position, length)
    const payload = window.at(position + HEAD_BYTES, length - HEAD_BYTES)

    if (head !== undefined && isPayloadOf(head, payload)) {
      onRecord(head, payload, position + HEAD_BYTES)
      position += length
      continue
    }

    // A file that just ends early has lost some progress, which is harmless unless it told of a write.
    const endsHere = position + length > size
    const isNoise =
      head === undefined && size - position > MAX_TORN_BYTES && !window.at(position, HEAD_BYTES).includes(0)
    if (position < (endsHere ? neededTo : syncedTo) || isNoise) throw damagedAt(position)
    return position
  }
}
