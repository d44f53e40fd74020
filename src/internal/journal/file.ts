/** A journal's file: opens, locks and checks it, reads its records, appends more, and gets them onto the disk. */
import { fstatSync, ftruncateSync } from "node:fs"
import { type FileHandle, open, realpath, rename, rm } from "node:fs/promises"
import { openRegularFile, readAt, sizeAtPath, syncFolder, writeAt } from "./disk.js"
import { damagedAt, decodeMarks, encodeMarks, HEADER, MAGIC, type Marks, MARKS_BYTES, RECORDS_AT } from "./format.js"
import { convertRecords, HEADER_V1 } from "./formatV1.js"
import { otherScheme, type Scheme } from "./journal.js"
import { type Lock, lock } from "./lock.js"
import { type OnRecord, scan } from "./scan.js"

const OWNER_ONLY = 0o600

const CHANGED = "another program has changed it"

/** 0 for a file that is empty, or whose start was torn. Throws for one that is no journal of a known format. */
const versionOf = (handle: FileHandle): 0 | 1 | 2 => {
  const start = readAt(handle, 0, RECORDS_AT)
  const header = start.subarray(0, HEADER.length)
  if (header.equals(HEADER_V1)) return 1
  if (header.equals(HEADER) && start.length === RECORDS_AT) return 2
  if ([HEADER, HEADER_V1].some((known) => header.equals(known.subarray(0, header.length)))) return 0
  throw new Error(
    header.toString("latin1").startsWith(MAGIC)
      ? "a later release has written it, in a format that this one does not know"
      : "it is not a batch journal; name a file that does not exist yet"
  )
}

const startOf = (scheme: Scheme, end: number): Buffer =>
  Buffer.concat([HEADER, encodeMarks({ scheme, syncedTo: end, neededTo: end })])

/** Puts a new file in the journal's place, in one step. */
const replace = async (path: string, fill: (copy: FileHandle) => Promise<void>): Promise<void> => {
  const copyPath = `${path}.lock/copy`
  const copy = await open(copyPath, "w", OWNER_ONLY)
  try {
    await fill(copy)
    await copy.datasync()
    await copy.close()
    await rename(copyPath, path)
    await syncFolder(path)
  } catch (error) {
    await copy.close()
    await rm(copyPath, { force: true })
    throw error
  }
}

const migrate = async (handle: FileHandle, copy: FileHandle): Promise<void> => {
  let end = RECORDS_AT
  for await (const records of convertRecords(handle)) {
    writeAt(copy, records, end)
    end += records.length
  }
  writeAt(copy, startOf("content", end), 0)
}

const duplicate = async (handle: FileHandle, copy: FileHandle): Promise<void> => {
  // A stream without an encoding gives bytes.
  for await (const chunk of handle.createReadStream({ start: 0, autoClose: false })) {
    await copy.writeFile(chunk as Buffer)
  }
}

/** Leaves a file of the present format at the path, which no other run has open. */
const prepare = async (path: string, scheme: Scheme, held: Lock): Promise<void> => {
  const handle = await openRegularFile(path, OWNER_ONLY)
  try {
    const version = versionOf(handle)
    const hasRecords = (await handle.stat()).size > HEADER_V1.length
    if (version === 1 && hasRecords && scheme !== "content") throw otherScheme("content")

    if (version === 0) await replace(path, (copy) => copy.writeFile(startOf(scheme, RECORDS_AT)))
    else if (version === 1) await replace(path, (copy) => migrate(handle, copy))
    // The run that had the lock may only be paused. If it wakes, it writes to a file that is no longer the journal.
    else if (held.wasTakenOver) await replace(path, (copy) => duplicate(handle, copy))
  } finally {
    await handle.close()
  }
}

const makeAppender = (handle: FileHandle, path: string, held: Lock, start: Marks) => {
  let end = start.syncedTo
  let { neededTo, syncedTo } = start
  let syncing: Promise<void> | undefined

  const append = (bytes: Buffer): void => {
    // If its lock was removed, this run would overwrite the records of the next.
    if (fstatSync(handle.fd).size !== end) throw new Error(CHANGED)
    try {
      writeAt(handle, bytes, end)
    } catch (error) {
      ftruncateSync(handle.fd, end)
      throw error
    }
    end += bytes.length
  }

  const checkIsOwn = (): void => {
    held.check()
    if (sizeAtPath(handle, path) !== end) throw new Error(CHANGED)
  }

  /** One that fails stays in `syncing`. The system reports a lost write only once, so a later success would prove nothing. */
  const syncOnce = async (): Promise<void> => {
    const marks = { scheme: start.scheme, syncedTo: end, neededTo }
    await handle.datasync()
    checkIsOwn()
    writeAt(handle, encodeMarks(marks), HEADER.length)
    syncedTo = marks.syncedTo
    syncing = undefined
  }

  /**
   * Resolves when all that has been appended is on the disk, in a file that is still this run's journal. Those who ask
   * during one sync share the next.
   */
  const sync = async (): Promise<void> => {
    const target = end
    while (syncedTo < target) {
      syncing ??= syncOnce()
      await syncing
    }
  }

  /** For a record without which something could be repeated. */
  const appendNeeded = (bytes: Buffer): Promise<void> => {
    append(bytes)
    neededTo = end
    return sync()
  }

  return { append, appendNeeded, sync, read: (position: number, length: number) => readAt(handle, position, length) }
}

export type JournalFile = ReturnType<typeof makeAppender> & { readonly close: () => Promise<void> }

/** Reads the records, and cuts off a torn end. */
const recover = async (handle: FileHandle, scheme: Scheme, onRecord: OnRecord): Promise<Marks> => {
  const found = decodeMarks(readAt(handle, HEADER.length, MARKS_BYTES))
  if (found === undefined) throw damagedAt(HEADER.length)
  const end = await scan(handle, found, onRecord)
  if (end > RECORDS_AT && found.scheme !== scheme) throw otherScheme(found.scheme)

  await handle.truncate(end)
  await handle.datasync()
  const marks = { scheme, syncedTo: end, neededTo: found.neededTo }
  writeAt(handle, encodeMarks(marks), HEADER.length)
  return marks
}

/** Rejects with an error whose message says what is wrong with the file. */
export const openFile = async (path: string, scheme: Scheme, onRecord: OnRecord): Promise<JournalFile> => {
  // It is checked before the lock too, so that nothing is put beside a file of the user's own.
  const first = await openRegularFile(path, OWNER_ONLY)
  try {
    versionOf(first)
  } finally {
    await first.close()
  }

  const realPath = await realpath(path)
  const held = await lock(realPath)
  let handle: FileHandle | undefined
  const close = async () => {
    await handle?.close().catch(() => {})
    await held.release()
  }

  try {
    await prepare(realPath, scheme, held)
    handle = await open(realPath, "r+")
    return { ...makeAppender(handle, path, held, await recover(handle, scheme, onRecord)), close }
  } catch (error) {
    await close()
    throw error
  }
}
