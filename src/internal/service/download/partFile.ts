/**
 * The temporary file of a download, beside its destination, which it replaces only once it is complete.
 * docs/storage-formats.md describes the names and the note by which a later run takes it over.
 */
import { hash, randomBytes } from "node:crypto"
import { type FileHandle, mkdir, open, readdir, readFile, rename, rm, rmdir, stat, writeFile } from "node:fs/promises"
import { hostname } from "node:os"
import { basename, dirname, join } from "node:path"
import type { Fields } from "../../http/message.js"
import { isRunning } from "../../host/processes.js"

/** What the bytes so far belong to. */
export interface Source {
  /** A digest of the request, credentials included. */
  readonly request: string
  readonly headers: Fields
  readonly totalBytes: number | undefined
}

const VERSION = 1
const PART = /^([\da-f]{8})-(\d+)-[\da-f]{16}\.part$/

/** The parts that this process is writing. Any other under its id is a dead process's, as in a container. */
const ours = new Set<string>()

const digest = (text: string, length: number) => hash("sha256", text).slice(0, length)
const noteOf = (part: string) => part.replace(/part$/, "json")
const erase = (part: string) => Promise.all([part, noteOf(part)].map((it) => rm(it, { force: true }).catch(() => {})))

const sourceIn = async (part: string): Promise<Source | undefined> => {
  // Checked as far as it is relied on: the headers are only compared, and sent back as If-Range.
  const note = JSON.parse(await readFile(noteOf(part), "utf8")) as Source & { version: unknown }
  return note.version === VERSION && Object.values(note.headers).every((it) => typeof it === "string")
    ? note
    : undefined
}

/** Touches nothing until it is asked to, and holds the file open only while bytes are written. */
export const makePartFile = (destination: string, request: string) => {
  const folder = join(dirname(destination), `.download-${digest(basename(destination), 16)}`)
  const host = digest(hostname(), 8)
  const path = join(folder, `${host}-${process.pid}-${randomBytes(8).toString("hex")}.part`)
  let handle: FileHandle | undefined
  let mode: number | undefined
  let size = 0
  let servesRanges = true

  /** The parts that no live download is writing. */
  const abandoned = async (): Promise<Array<string>> =>
    (await readdir(folder).catch(() => [])).flatMap((name) => {
      const [, itsHost, pid] = PART.exec(name) ?? []
      const isLive = itsHost === host && (Number(pid) === process.pid ? ours.has(name) : isRunning(Number(pid)))
      return pid === undefined || isLive ? [] : [join(folder, name)]
    })

  /** Renaming is the lock: of two who try, one finds the part gone. */
  const takeOver = async (part: string): Promise<Source | undefined> => {
    const source = basename(part).startsWith(host) ? await sourceIn(part) : undefined
    if (source?.request !== request) return undefined
    await rename(part, path)
    await rename(noteOf(part), noteOf(path))
    size = (await stat(path)).size
    return source
  }

  /** Fails for a destination that cannot be one. Gives the source of an earlier run's bytes, if it could take them. */
  const prepare = async (): Promise<Source | undefined> => {
    const existing = await stat(destination).catch((error: NodeJS.ErrnoException) => {
      if (error.code !== "ENOENT") throw error
    })
    // Renaming over a folder fails only at the very end, and over a device it would replace that.
    if (existing && !existing.isFile()) throw new Error("it exists and is not a regular file")
    mode = existing?.mode
    ours.add(basename(path))
    for (const part of await abandoned()) {
      const source = await takeOver(part).catch(() => undefined)
      if (source !== undefined) return source
    }
    return undefined
  }

  const opened = async (flags: string, tries = 3): Promise<FileHandle> => {
    try {
      await mkdir(folder, { recursive: true })
      return await open(path, flags, mode)
    } catch (error) {
      // Another download to this path has just removed the empty folder.
      if ((error as NodeJS.ErrnoException).code === "ENOENT" && tries > 1) return opened(flags, tries - 1)
      throw error
    }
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
    handle = await opened("w")
    size = 0
    if (source) await writeFile(noteOf(path), JSON.stringify({ version: VERSION, request, ...source }), { mode: 0o600 })
  }

  const append = async (chunk: Uint8Array): Promise<void> => {
    handle ??= await opened("r+")
    for (let at = 0; at < chunk.length;) {
      const { bytesWritten } = await handle.write(chunk, at, chunk.length - at, size)
      at += bytesWritten
      size += bytesWritten
    }
  }

  const commit = async (): Promise<void> => {
    handle ??= await opened("r+")
    // Otherwise a power cut could leave an empty file where the old one was.
    await handle.datasync()
    await close()
    await rename(path, destination)
    await Promise.all((await abandoned()).map(erase))
  }

  /** Comes last, however the download ended. `keeps` leaves the bytes for a later run, if one could use them. */
  const release = async (keeps: boolean): Promise<void> => {
    await close().catch(() => {})
    const isResumable = keeps && servesRanges && size > 0 && (await sourceIn(path).catch(() => undefined)) !== undefined
    if (!isResumable) await erase(path)
    ours.delete(basename(path))
    await rmdir(folder).catch(() => {})
  }

  const noteRanges = (areServed: boolean): void => void (servesRanges = areServed)

  return { size: (): number => size, noteRanges, prepare, restart, append, close, commit, release }
}

export type PartFile = ReturnType<typeof makePartFile>
