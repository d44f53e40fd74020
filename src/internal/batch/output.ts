/**
 * The file that `emit` adds lines to.
 *
 * With a journal, rows go in three steps: the journal notes where they will lie, they are written and synced, and their
 * items are recorded as done. So after a crash the rows of unfinished items are known, and are cut off.
 */
import * as Effect from "effect/Effect"
import { constants } from "node:fs"
import { type FileHandle, realpath } from "node:fs/promises"
import { crc32 } from "node:zlib"
import { FileError } from "../../VolleyError.js"
import { openRegularFile, readAt, sizeAtPath, syncFolder, writeAt } from "../journal/disk.js"
import type { RowLog } from "../journal/fileJournal.js"
import { fileError, type ItemId } from "../journal/journal.js"
import { lock } from "../journal/lock.js"

/** While more than this waits to be written, no further item is finished. */
const MAX_PENDING_BYTES = 4 * 1024 * 1024

/** So many of the last bytes show that the file is still the one that the journal knows. */
const TAIL_BYTES = 256

const NEWLINE = Buffer.from("\n")

const LOST_ROWS =
  "it has lost rows that the journal counts as saved, or the journal was begun with another output; " +
  "put that file back, since a new journal would repeat the writes"

interface Pending {
  readonly id: ItemId | undefined
  readonly rows: Buffer
}

/** Empty if the bytes end before their first line does. */
const firstLineOf = (bytes: Buffer): Buffer => bytes.subarray(0, bytes.indexOf(NEWLINE) + 1)

/** Whether what follows the rows that are kept can be the rows that a crash left unfinished. */
const isOwnEnd = (handle: FileHandle, size: number, history: RowLog["history"]): boolean => {
  const { firstLineChecksum, keptTo, writtenTo } = history
  if (size > writtenTo) return false
  if (size <= keptTo || firstLineChecksum === undefined) return true
  const line = firstLineOf(readAt(handle, keptTo, size - keptTo))
  // A power cut can leave zeros in place of what was written.
  return line.length === 0 || line.includes(0) || crc32(line) === firstLineChecksum
}

/** Checks the file against the journal, and cuts off the rows of items that a crash left unfinished. */
const recover = async (handle: FileHandle, { beginRows, history }: RowLog): Promise<void> => {
  const { keptTo, lastRows, writtenTo } = history
  const { size } = await handle.stat()
  if (lastRows !== undefined) {
    const [end, tailBytes, tailChecksum] = lastRows
    if (size < end || crc32(readAt(handle, end - tailBytes, tailBytes)) !== tailChecksum) throw new Error(LOST_ROWS)
  }
  if (writtenTo <= keptTo) return
  if (!isOwnEnd(handle, size, history)) {
    throw new Error(`lines were added to it after a crash; move what follows byte ${keptTo} elsewhere`)
  }
  if (size > keptTo) await handle.truncate(keptTo)
  await handle.datasync()
  // An empty plan says that nothing is left to cut off.
  await beginRows([keptTo, keptTo])
}

const makeWriter = (
  handle: FileHandle,
  path: string,
  log: RowLog | undefined,
  onFailure: (error: FileError) => void
) => {
  let pending: Array<Pending> = []
  let pendingBytes = 0
  let savedTo = 0
  let writing: Promise<void> | undefined
  let failure: FileError | undefined

  const checkedSize = (): number => {
    const size = sizeAtPath(handle, path)
    if (size < savedTo) throw new Error(LOST_ROWS)
    return size
  }

  const write = async (group: ReadonlyArray<Pending>): Promise<void> => {
    const from = checkedSize()
    // What the file held before may not end its last line.
    const isLineOpen = from > savedTo && !readAt(handle, from - 1, 1).equals(NEWLINE)
    const lineEnd = NEWLINE.subarray(0, isLineOpen ? 1 : 0)
    const bytes = Buffer.concat([lineEnd, ...group.map(({ rows }) => rows)])

    await log?.beginRows([from, from + bytes.length, crc32(firstLineOf(bytes))])
    // Something that takes no lock has added lines meanwhile, which these would overwrite.
    if (log !== undefined && sizeAtPath(handle, path) !== from) return write(group)
    try {
      writeAt(handle, bytes, from)
    } catch (error) {
      await handle.truncate(from)
      throw error
    }
    savedTo = from + bytes.length
    if (log === undefined) return

    await handle.datasync()
    let end = from + lineEnd.length
    for (const { id, rows } of group) {
      const tail = rows.subarray(-TAIL_BYTES)
      end += rows.length
      if (id !== undefined) log.finishWithRows(id, [end, tail.length, crc32(tail)])
    }
  }

  const fail = (cause: unknown): void => {
    failure = cause instanceof FileError ? cause : fileError("write the output", path, cause)
    onFailure(failure)
  }

  /** The rows that come during one write share the next. */
  const writePending = async (): Promise<void> => {
    while (pending.length > 0 && failure === undefined) {
      const group = pending
      pending = []
      pendingBytes = 0
      await write(group).catch(fail)
    }
    writing = undefined
  }

  const written = Effect.promise(async () => writing)

  return {
    /** Saves an item's rows, and then records it as done. */
    add: (id: ItemId | undefined, rows: Buffer): Effect.Effect<void> => {
      if (failure !== undefined) return Effect.void
      pending.push({ id, rows })
      pendingBytes += rows.length
      writing ??= writePending()
      return pendingBytes > MAX_PENDING_BYTES ? written : Effect.void
    },
    written,
    /** For the end of a run. It reports a file that has gone or shrunk since the last row. */
    confirm: Effect.promise(async () => {
      await writing
      if (failure === undefined) await Promise.resolve().then(checkedSize).catch(fail)
    })
  }
}

export type Output = ReturnType<typeof makeWriter>

/** Closing the scope waits for the rows that have been added. */
export const openOutput = (path: string, log: RowLog | undefined, onFailure: (error: FileError) => void) =>
  Effect.gen(function* () {
    const attempt = <A>(action: () => Promise<A>) =>
      Effect.tryPromise({
        try: action,
        catch: (cause) => (cause instanceof FileError ? cause : fileError("use the output", path, cause))
      })

    // Runs without a journal may share the file, since each only appends. One with a journal must know where its rows lie.
    const handle = yield* Effect.acquireRelease(
      attempt(() => openRegularFile(path, 0o666, log === undefined ? constants.O_APPEND : 0)),
      (opened) => Effect.promise(() => opened.close().catch(() => {}))
    )
    if (log !== undefined) {
      const locking = attempt(async () => lock(await realpath(path)))
      yield* Effect.acquireRelease(locking, (held) => Effect.promise(held.release))
      yield* attempt(() => syncFolder(path))
      yield* Effect.uninterruptible(attempt(() => recover(handle, log)))
    }
    const output = makeWriter(handle, path, log, onFailure)
    yield* Effect.addFinalizer(() => output.written)
    return output
  })
