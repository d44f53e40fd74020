/** A part's name says who is writing it, so that no other download takes or removes it. */
import { hash, randomBytes } from "node:crypto"
import { readdir, stat } from "node:fs/promises"
import { hostname } from "node:os"
import { basename, dirname, join } from "node:path"
import { isRunningSince, processStart } from "../../host/processes.js"

/** The host, the process id, the process's start, and random digits. Earlier releases had more of those for the start. */
const PART = /^([\da-f]{8})-(\d+)-([\da-f]{8})[\da-f]{8}\.part$/

/** The process id of a part that its writer has left for a later run. */
const NOBODY = 0

/** Another host's processes cannot be seen. A part of theirs counts as abandoned once it has not grown for this long. */
const MAX_FOREIGN_IDLE_MILLIS = 24 * 60 * 60 * 1000

const digest = (text: string, length: number) => hash("sha256", text).slice(0, length)

const thisHost = () => digest(hostname(), 8)

/** The folder for the parts of a file. */
export const partFolderOf = (file: string): string => join(dirname(file), `.download-${digest(basename(file), 16)}`)

const nameFor = (pid: number): string => {
  const start = processStart.toString(16).padStart(8, "0")
  return `${thisHost()}-${pid}-${start}${randomBytes(4).toString("hex")}.part`
}

/** A new name for a part that this process writes. */
export const ownPartName = (): string => nameFor(process.pid)

/** A new name for a part that any download may take. */
export const freePartName = (): string => nameFor(NOBODY)

const isAbandoned = async (path: string): Promise<boolean> => {
  const [, host, id, start = ""] = PART.exec(basename(path)) ?? []
  if (host === undefined) return false
  const pid = Number(id)
  if (pid === NOBODY) return true
  if (host !== thisHost()) return Date.now() - (await stat(path)).mtimeMs > MAX_FOREIGN_IDLE_MILLIS
  return !isRunningSince(pid, Number.parseInt(start, 16))
}

/** The parts in these folders that no download is writing. */
export const abandonedParts = async (folders: Iterable<string>): Promise<Array<string>> => {
  const found: Array<string> = []
  for (const folder of folders) {
    for (const name of await readdir(folder).catch(() => [])) {
      const path = join(folder, name)
      if (await isAbandoned(path).catch(() => false)) found.push(path)
    }
  }
  return found
}
