/**
 * The temporary file of a download, beside its destination, which it replaces only once it is complete.
 * docs/storage-formats.md describes the names and the note by which a later run takes it over.
 */
import { type FileHandle, mkdir, open, readFile, rename, rm, rmdir, stat, utimes, writeFile } from "node:fs/promises"
import { dirname, join } from "node:path"
import type { Fields } from "../../http/message.js"
import { copyAccess, existingFile, followLinks, modeOfPart } from "./destination.js"
import { abandonedParts, freePartName, ownPartName, partFolderOf } from "./partNames.js"

/** What the bytes so far belong to. */
export interface Source {
  /** A digest of the request, credentials included. */
  readonly request: string
  readonly headers: Fields
  readonly totalBytes: number | undefined
}

const VERSION = 1

const noteOf = (part: string) => part.replace(/part$/, "json")
const erase = (part: string) => Promise.all([part, noteOf(part)].map((it) => rm(it, { force: true }).catch(() => {})))

const sourceIn = async (part: string): Promise<Source | undefined> => {
  // Checked as far as it is relied on: the headers are only compared, and sent back as If-Range.
  const note = JSON.parse(await readFile(noteOf(part), "utf8")) as Source & { version: unknown }
  return note.version === VERSION && Object.values(note.headers).every((it) => typeof it === "string")
    ? note
    : undefined
}

const openPart = async (part: string, flags: string, mode: number | undefined, tries = 3): Promise<FileHandle> => {
  try {
    await mkdir(dirname(part), { recursive: true })
    return await open(part, flags, mode)
  } catch (error) {
    // Another download to this path has just removed the empty folder.
    if ((error as NodeJS.ErrnoException).code === "ENOENT" && tries > 1) return openPart(part, flags, mode, tries - 1)
    throw error
  }
}

/** Leaves a part for any later download. The note goes first, so that whoever sees the part finds it. */
const setFree = async (part: string): Promise<void> => {
  const free = join(dirname(part), freePartName())
  await rename(noteOf(part), noteOf(free))
  await rename(part, free)
}

/** Creates nothing until it is asked to, and holds the file open only while bytes are written. */
export const makePartFile = async (destination: string, request: string) => {
  const existing = await existingFile(destination)
  const target = await followLinks(destination)
  const path = join(partFolderOf(target), ownPartName())
  // Earlier releases put the part beside a link, and not beside its target.
  const folders = new Set([partFolderOf(target), partFolderOf(destination)])
  const mode = modeOfPart(existing)
  let handle: FileHandle | undefined
  let size = 0
  let servesRanges = true

  /** Renaming is the lock: of two who try, one finds the part gone. */
  const takeOver = async (part: string): Promise<Source | undefined> => {
    const source = await sourceIn(part)
    if (source?.request !== request) return undefined
    await mkdir(dirname(path), { recursive: true })
    // Until its next byte comes, other hosts would otherwise still see it as idle. Only its owner may set the time.
    const now = new Date()
    await utimes(part, now, now).catch(() => {})
    await rename(part, path)
    await rename(noteOf(part), noteOf(path))
    size = (await stat(path)).size
    // An empty range is refused, so a part that is already whole asks for its last byte again.
    if (size > 0 && size === source.totalBytes) size--
    return source
  }

  /** Gives the source of an earlier run's bytes, if it could take them. */
  const resume = async (): Promise<Source | undefined> => {
    for (const part of await abandonedParts(folders)) {
      const source = await takeOver(part).catch(() => undefined)
      if (source !== undefined) return source
    }
    return undefined
  }

  const close = async (): Promise<void> => {
    const closing = handle?.close()
    handle = undefined
    await closing
  }

  /** Starts from nothing. Without a source, no later run can go on with it. */
  const restart = async (source: Omit<Source, "request"> | undefined): Promise<void> => {
    await close()
    await rm(noteOf(path), { force: true })
    handle = await openPart(path, "w", mode)
    size = 0
    if (source) await writeFile(noteOf(path), JSON.stringify({ version: VERSION, request, ...source }), { mode: 0o600 })
  }

  const append = async (chunk: Uint8Array): Promise<void> => {
    handle ??= await openPart(path, "r+", mode)
    for (let at = 0; at < chunk.length;) {
      const { bytesWritten } = await handle.write(chunk, at, chunk.length - at, size)
      at += bytesWritten
      size += bytesWritten
    }
  }

  /** Puts the part in the destination's place, and gives its size. */
  const commit = async (): Promise<number> => {
    handle ??= await openPart(path, "r+", mode)
    const replaced = await existingFile(target)
    if (replaced !== undefined) await copyAccess(replaced, handle)
    // Otherwise a power cut could leave an empty file where the old one was.
    await handle.datasync()
    await close()
    await rename(path, target)
    await Promise.all((await abandonedParts(folders)).map(erase))
    return size
  }

  /** Comes last, however the download ended. `keeps` leaves the bytes for a later run, if they have a source. */
  const release = async (keeps: boolean): Promise<void> => {
    await close().catch(() => {})
    if (keeps && size > 0) await setFree(path).catch(() => {})
    await erase(path)
    for (const folder of folders) await rmdir(folder).catch(() => {})
  }

  const noteRanges = (areServed: boolean): void => {
    servesRanges = areServed
  }

  return {
    size: (): number => size,
    servesRanges: (): boolean => servesRanges,
    noteRanges,
    resume,
    restart,
    append,
    close,
    commit,
    release
  }
}

export type PartFile = Awaited<ReturnType<typeof makePartFile>>
