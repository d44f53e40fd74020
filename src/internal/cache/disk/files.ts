/** File operations of the disk store. They use callbacks inside: `fs/promises` costs a FileHandle for each file. */
import * as fs from "node:fs"
import { dirname } from "node:path"
import { promisify } from "node:util"

const open = promisify(fs.open)
const close = promisify(fs.close)
const read = promisify(fs.read)
const fstat = promisify(fs.fstat)
const mkdir = promisify(fs.mkdir)
const writeFile = promisify(fs.writeFile)

export const codeOf = (error: unknown): unknown => (error instanceof Error && "code" in error ? error.code : undefined)

const isMissing = (error: unknown): boolean => codeOf(error) === "ENOENT"

/** Another process may remove any file at any moment. */
const unlessMissing =
  <Args extends Array<unknown>, A>(operation: (...args: Args) => Promise<A>) =>
  (...args: Args): Promise<A | undefined> =>
    operation(...args).catch((error: unknown) => {
      if (isMissing(error)) return undefined
      throw error
    })

export const statOf = unlessMissing(promisify<string, fs.Stats>(fs.lstat))
export const unlink = unlessMissing(promisify(fs.unlink))
export const setUsedAt = unlessMissing((path: string, at: number) => promisify(fs.utimes)(path, at / 1000, at / 1000))
export const list = async (folder: string): Promise<Array<string>> =>
  (await unlessMissing(promisify<string, Array<string>>(fs.readdir))(folder)) ?? []

const FIRST_READ_BYTES = 16 * 1024
const spareBuffers: Array<Buffer> = []

/** A small file takes one read, into a reused buffer, and no stat. `wanted` says how much more a large one needs. */
export const readFile = unlessMissing(async (path: string, wanted?: (start: Buffer) => number): Promise<Buffer> => {
  const fd = await open(path, "r")
  const first = spareBuffers.pop() ?? Buffer.allocUnsafeSlow(FIRST_READ_BYTES)
  try {
    let { bytesRead: filled } = await read(fd, first, 0, first.length, 0)
    // Sized by the file and never by a length inside it alone, which may be damaged.
    const size = filled < first.length ? filled : Math.min((await fstat(fd)).size, wanted?.(first) ?? Infinity)
    const bytes = Buffer.allocUnsafeSlow(size)
    first.copy(bytes, 0, 0, filled)
    while (filled < size) {
      const { bytesRead } = await read(fd, bytes, filled, size - filled, filled)
      if (bytesRead === 0) return bytes.subarray(0, filled)
      filled += bytesRead
    }
    return bytes
  } finally {
    spareBuffers.push(first)
    await close(fd)
  }
})

/** Runs an operation that makes `path`, and makes its folder first if that turns out to be missing. */
const inFolder = (path: string, operation: () => Promise<void>): Promise<void> =>
  operation().catch(async (error: unknown) => {
    if (!isMissing(error)) throw error
    await mkdir(dirname(path), { recursive: true, mode: 0o700 })
    return operation()
  })

export const append = (path: string, text: string): Promise<void> =>
  inFolder(path, () => writeFile(path, text, { flag: "a", mode: 0o600 }))

const rename = promisify(fs.rename)

/** Readers see the old file or the new one, never a part. No fsync: what a power cut tears, the checksum catches. */
export const replace = async (path: string, temporary: string, content: Buffer | string): Promise<void> => {
  try {
    await inFolder(temporary, () => writeFile(temporary, content, { flag: "wx", mode: 0o600 }))
    await inFolder(path, () => rename(temporary, path))
  } catch (error) {
    await unlink(temporary).catch(() => {})
    throw error
  }
}

/** Visits items a few at a time, which leaves room in Node's thread pool for requests. */
export const forEach = async <A>(items: ReadonlyArray<A>, visit: (item: A) => Promise<unknown>): Promise<void> => {
  const rest = items.values()
  const work = async () => {
    for (const item of rest) await visit(item)
  }
  await Promise.all(Array.from({ length: Math.min(8, items.length) }, work))
}
