/** What the journal and the output need of the file system. */
import { constants, fstatSync, readSync, statSync, writeSync } from "node:fs"
import { type FileHandle, mkdir, open, stat } from "node:fs/promises"
import { dirname } from "node:path"

/** Opens a file to read and to write, and makes it and its folder if they are missing. */
export const openRegularFile = async (path: string, mode: number, flags = 0): Promise<FileHandle> => {
  const existing = await stat(path).catch(() => undefined)
  if (existing !== undefined && !existing.isFile()) throw new Error("it is not a regular file")
  await mkdir(dirname(path), { recursive: true })
  return open(path, constants.O_RDWR | constants.O_CREAT | flags, mode)
}

/** A new file survives a power cut only once its folder is on the disk too. Windows cannot open a folder. */
export const syncFolder = async (path: string): Promise<void> => {
  const folder = await open(dirname(path), "r").catch(() => undefined)
  await folder?.sync().catch(() => {})
  await folder?.close()
}

/** The bytes are with the system when this returns, so they survive the process. It throws if the disk is full. */
export const writeAt = ({ fd }: FileHandle, bytes: Buffer, position: number): void => {
  let written = 0
  while (written < bytes.length) written += writeSync(fd, bytes, written, bytes.length - written, position + written)
}

/** Gives fewer bytes at the end of the file. */
export const readAt = ({ fd }: FileHandle, position: number, length: number): Buffer => {
  const bytes = Buffer.allocUnsafe(length)
  return bytes.subarray(0, readSync(fd, bytes, 0, length, position))
}

/** Gives the size of an open file. It throws if the path no longer leads to it. */
export const sizeAtPath = ({ fd }: FileHandle, path: string): number => {
  const opened = fstatSync(fd, { bigint: true })
  const found = statSync(path, { bigint: true, throwIfNoEntry: false })
  if (found?.ino !== opened.ino || found.dev !== opened.dev) throw new Error("it was moved, removed or replaced")
  return Number(opened.size)
}
