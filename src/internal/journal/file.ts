/** A journal's file: opens and checks it, reads its records, appends more, and gets them onto the disk. */
import { constants, writeSync } from "node:fs"
import { type FileHandle, mkdir, open, realpath, stat } from "node:fs/promises"
import { dirname } from "node:path"
import { decode, HEADER, type JournalRecord, MAGIC, RECORD_BYTES } from "./format.js"
import { lock } from "./lock.js"

const READ_BYTES = 1024 * 1024

/** A crash tears one page at most. More damage than that is no torn end. */
const MAX_TORN_BYTES = 4096

/** False for a file that is empty, or whose header was torn. Throws for one that is not this release's journal. */
const hasHeader = async (handle: FileHandle): Promise<boolean> => {
  const { buffer, bytesRead } = await handle.read(Buffer.alloc(HEADER.length), 0, HEADER.length, 0)
  const start = buffer.subarray(0, bytesRead)
  if (start.equals(HEADER.subarray(0, bytesRead))) return bytesRead === HEADER.length
  throw new Error(
    start.toString("latin1").startsWith(MAGIC)
      ? "a later release has written it, in a format that this one does not know"
      : "it is not a batch journal; name a file that does not exist yet"
  )
}

/** Gives the offset at which the last whole record ends. */
const readRecords = async (handle: FileHandle, onRecord: (record: JournalRecord) => void): Promise<number> => {
  const buffer = Buffer.alloc(READ_BYTES)
  let position = HEADER.length
  let end = position
  let damagedAt: number | undefined

  while (true) {
    const { bytesRead } = await handle.read(buffer, 0, READ_BYTES, position)
    if (bytesRead < RECORD_BYTES) return end

    for (let at = 0; at + RECORD_BYTES <= bytesRead; at += RECORD_BYTES) {
      const record = decode(buffer.subarray(at, at + RECORD_BYTES))
      if (record === "damaged") damagedAt ??= position
      position += RECORD_BYTES
      if (record === "blank") continue

      // The record that was lost may have told of a write, so going on could send that twice.
      if (damagedAt !== undefined && (record !== "damaged" || position - damagedAt > MAX_TORN_BYTES)) {
        throw new Error(`it is damaged at byte ${damagedAt}; restore it, or remove it to start from the beginning`)
      }
      if (record === "damaged") continue
      onRecord(record)
      end = position
    }
  }
}

/** A new file survives a power cut only once its folder is on the disk too. Windows cannot open a folder. */
const syncFolder = async (path: string): Promise<void> => {
  const folder = await open(dirname(path), "r").catch(() => undefined)
  await folder?.sync().catch(() => {})
  await folder?.close()
}

const makeAppender = (handle: FileHandle, startAt: number) => {
  let end = startAt
  let syncedTo = startAt
  let syncing: Promise<void> | undefined

  /** The record is with the system when this returns, so it survives the process. It throws if the disk is full. */
  const append = (bytes: Buffer): void => {
    let written = 0
    while (written < bytes.length)
      written += writeSync(handle.fd, bytes, written, bytes.length - written, end + written)
    end += bytes.length
  }

  const syncOnce = async (): Promise<void> => {
    const target = end
    try {
      await handle.datasync()
      syncedTo = target
    } finally {
      syncing = undefined
    }
  }

  /** Resolves when all that has been appended is on the disk. Those who ask during one sync share the next. */
  const sync = async (): Promise<void> => {
    const target = end
    while (syncedTo < target) {
      syncing ??= syncOnce()
      await syncing
    }
  }

  return { append, sync }
}

export type JournalFile = ReturnType<typeof makeAppender> & { readonly close: () => Promise<void> }

/** Rejects with an error whose message says what is wrong with the file. */
export const openFile = async (path: string, onRecord: (record: JournalRecord) => void): Promise<JournalFile> => {
  const existing = await stat(path).catch(() => undefined)
  if (existing !== undefined && !existing.isFile()) throw new Error("it is not a regular file")
  await mkdir(dirname(path), { recursive: true })

  const handle = await open(path, constants.O_RDWR | constants.O_CREAT, 0o600)
  let unlock: (() => Promise<void>) | undefined
  const close = async () => {
    await handle.close().catch(() => {})
    await unlock?.()
  }

  try {
    // It is checked before the lock too, so that nothing is put beside a file of the user's own.
    await hasHeader(handle)
    unlock = await lock(await realpath(path))

    const end = (await hasHeader(handle)) ? await readRecords(handle, onRecord) : 0
    await handle.truncate(end)
    const appender = makeAppender(handle, end)
    if (end === 0) {
      appender.append(HEADER)
      await appender.sync()
      await syncFolder(path)
    }
    return { ...appender, close }
  } catch (error) {
    await close()
    throw error
  }
}
