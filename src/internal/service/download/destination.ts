/** The file that a download replaces: where it really is, and what the new one keeps of it. */
import type { Stats } from "node:fs"
import { type FileHandle, readlink, realpath, stat } from "node:fs/promises"
import { dirname, resolve } from "node:path"

const PERMISSION_BITS = 0o777

const unlessMissing = (error: NodeJS.ErrnoException): undefined => {
  if (error.code !== "ENOENT") throw error
  return undefined
}

/** Undefined if there is no file yet. It rejects for anything but a regular file. */
export const existingFile = async (path: string): Promise<Stats | undefined> => {
  const existing = await stat(path).catch(unlessMissing)
  // Renaming over a folder fails only at the very end, and over a device it would replace that.
  if (existing && !existing.isFile()) throw new Error("it exists and is not a regular file")
  return existing
}

/** Where a path leads, even through a link to a file that does not exist yet. It rejects for a circle of links. */
export const followLinks = async (path: string): Promise<string> => {
  const real = await realpath(path).catch(unlessMissing)
  if (real !== undefined) return real
  const target = await readlink(path).catch(() => undefined)
  return target === undefined ? path : followLinks(resolve(await realpath(dirname(path)), target))
}

/** No more open to others than the file that it will replace, but writable even if that is not. */
export const modeOfPart = (existing: Stats | undefined): number | undefined =>
  existing && (existing.mode & PERMISSION_BITS) | 0o600

/** Gives a new file the group, owner and permissions of the old, as far as this user and the file system allow. */
export const copyAccess = async ({ gid, mode, uid }: Stats, handle: FileHandle): Promise<void> => {
  // One at a time, since only root may give a file away.
  await handle.chown(-1, gid).catch(() => {})
  await handle.chmod(mode & PERMISSION_BITS).catch(() => {})
  await handle.chown(uid, -1).catch(() => {})
}
