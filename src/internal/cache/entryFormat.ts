/**
 * Version 1 of an entry's bytes, on disk and in Redis. docs/storage-formats.md describes it. Released caches must keep
 * opening, so a change here needs a new version and a migration.
 */
import { crc32 } from "node:zlib"
import type { StoredResponse } from "../http/message.js"
import type { Entry, Key } from "./store.js"

const MAGIC = 0x45564345 // "EVCE"
const VERSION = 1
const PREAMBLE_BYTES = 16

interface Description extends Key, Omit<Entry, "responses"> {
  readonly responses: ReadonlyArray<Omit<StoredResponse, "body"> & { readonly bodyBytes: number }>
}

// JSON has no Infinity.
const finite = (time: number): number => Math.min(time, Number.MAX_SAFE_INTEGER)

export const encodeEntry = ({ name, partition }: Key, entry: Entry): Buffer => {
  const description: Description = {
    name,
    partition,
    asOf: entry.asOf,
    usefulUntil: finite(entry.usefulUntil),
    responses: entry.responses.map((it) => ({
      status: it.status,
      statusText: it.statusText,
      headers: it.headers,
      setCookies: it.setCookies,
      requestedAt: it.requestedAt,
      receivedAt: it.receivedAt,
      variant: it.variant,
      headOnly: it.headOnly,
      invalidated: it.invalidated,
      bodyBytes: it.body.length
    }))
  }
  const json = JSON.stringify(description)
  const jsonBytes = Buffer.byteLength(json)
  const bytes = Buffer.allocUnsafe(
    entry.responses.reduce((sum, it) => sum + it.body.length, PREAMBLE_BYTES + jsonBytes)
  )
  let at = PREAMBLE_BYTES + bytes.write(json, PREAMBLE_BYTES)
  for (const { body } of entry.responses) {
    bytes.set(body, at)
    at += body.length
  }
  bytes.writeUInt32BE(MAGIC, 0)
  bytes.writeUInt32BE(VERSION, 4)
  bytes.writeUInt32BE(jsonBytes, 12)
  bytes.writeUInt32BE(crc32(bytes.subarray(12)), 8)
  return bytes
}

const describe = (bytes: Buffer): { description: Description; bodiesAt: number } | undefined => {
  if (bytes.length < PREAMBLE_BYTES || bytes.readUInt32BE(0) !== MAGIC || bytes.readUInt32BE(4) !== VERSION) {
    return undefined
  }
  const bodiesAt = PREAMBLE_BYTES + bytes.readUInt32BE(12)
  if (bodiesAt > bytes.length) return undefined
  // The checksum vouches for the shape. Where it is not checked, only the key is read, and that is checked instead.
  return { description: JSON.parse(bytes.toString("utf8", PREAMBLE_BYTES, bodiesAt)) as Description, bodiesAt }
}

/** Undefined for bytes that are damaged, of another version or of another key. Bodies are views of `bytes`. */
export const decodeEntry = (key: Key, bytes: Buffer): Entry | undefined => {
  try {
    if (crc32(bytes.subarray(12)) !== bytes.readUInt32BE(8)) return undefined
    const found = describe(bytes)
    if (found?.description.name !== key.name || found.description.partition !== key.partition) return undefined
    const { asOf, usefulUntil } = found.description
    let at = found.bodiesAt
    const takeBody = (length: number) => {
      at += length
      return bytes.subarray(at - length, at)
    }
    const responses = found.description.responses.map((it): StoredResponse => ({
      status: it.status,
      statusText: it.statusText,
      headers: it.headers,
      setCookies: it.setCookies,
      body: takeBody(it.bodyBytes),
      requestedAt: it.requestedAt,
      receivedAt: it.receivedAt,
      variant: it.variant,
      headOnly: it.headOnly,
      invalidated: it.invalidated
    }))
    return at === bytes.length ? { responses, asOf, usefulUntil } : undefined
  } catch {
    return undefined
  }
}

/** How many of an entry's first bytes `decodeKey` needs, by its preamble. */
export const describedBytes = (preamble: Buffer): number =>
  PREAMBLE_BYTES + (preamble.length < PREAMBLE_BYTES ? 0 : preamble.readUInt32BE(12))

/** The key in the first bytes of an entry, for listing entries without reading their bodies. */
export const decodeKey = (start: Buffer): Key | undefined => {
  try {
    const { name, partition } = describe(start)?.description ?? {}
    return typeof name === "string" && typeof partition === "string" ? { name, partition } : undefined
  } catch {
    return undefined
  }
}
