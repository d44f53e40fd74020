/** Blocking forms of the commonest operations. Each gives undefined for anything unusual, which files.ts then handles. */
import * as fs from "node:fs"
import { codeOf } from "./files.js"

export const MAX_SMALL_BYTES = 32 * 1024

const scratch = Buffer.allocUnsafeSlow(MAX_SMALL_BYTES)

/** Null if there is no such file. Asking first spares a miss an exception, which costs as much as several askings. */
export const read = (path: string, asksFirst: boolean): Buffer | null | undefined => {
  if (asksFirst && !fs.existsSync(path)) return null
  try {
    const fd = fs.openSync(path, "r")
    try {
      const size = fs.readSync(fd, scratch, 0, scratch.length, 0)
      return size < scratch.length ? Buffer.from(scratch.subarray(0, size)) : undefined
    } finally {
      fs.closeSync(fd)
    }
  } catch (error) {
    return codeOf(error) === "ENOENT" ? null : undefined
  }
}

/** Gives the size of the file that was replaced, or 0. */
export const replace = (path: string, temporary: string, content: Buffer): number | undefined => {
  try {
    const before = fs.lstatSync(path, { throwIfNoEntry: false })
    fs.writeFileSync(temporary, content, { flag: "wx", mode: 0o600 })
    fs.renameSync(temporary, path)
    return before?.size ?? 0
  } catch {
    try {
      fs.unlinkSync(temporary)
    } catch {
      // It was never made.
    }
    return undefined
  }
}

export const setUsedAt = (path: string, at: number): true | undefined => {
  try {
    fs.utimesSync(path, at / 1000, at / 1000)
    return true
  } catch {
    return undefined
  }
}
