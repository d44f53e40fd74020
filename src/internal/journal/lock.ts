/**
 * Lets one run at a time use a journal, though the last may have been killed.
 *
 * A run puts a file with its process's name in a folder beside the journal, and then looks for others that are alive.
 * Of two that start together, one at least sees the other.
 */
import { hash, randomBytes } from "node:crypto"
import { mkdir, readdir, readFile, readlink, rm, rmdir, stat, utimes, writeFile } from "node:fs/promises"
import { hostname } from "node:os"
import { join } from "node:path"
import { isRunningSince, processStart } from "../host/processes.js"
import { clearInterval, setInterval } from "../host/realTimers.js"

/** The processes of another machine or container cannot be seen, so a run shows that it lives by touching its file. */
const TOUCH_MILLIS = 5000
const MAX_UNTOUCHED_MILLIS = 30_000

const HOLDER = /^([\da-f]{8})-(\d+)-(\d+)-[\da-f]{8}$/

/** Equal for processes that can see each other's ids. Only Linux has the last two. */
const processSpace = async (): Promise<string> => {
  const boot = await readFile("/proc/sys/kernel/random/boot_id", "utf8").catch(() => "")
  const namespace = await readlink("/proc/self/ns/pid").catch(() => "")
  return hash("sha256", `${hostname()} ${boot} ${namespace}`).slice(0, 8)
}

/** Who holds the lock through this file, in words, or undefined if its run has ended. */
const liveHolderOf = async (folder: string, name: string, ownSpace: string): Promise<string | undefined> => {
  const [, space, pid, start] = HOLDER.exec(name) ?? []
  if (space === ownSpace) return isRunningSince(Number(pid), Number(start)) ? `process ${pid}` : undefined
  const touchedAt = (await stat(join(folder, name)).catch(() => undefined))?.mtimeMs ?? 0
  if (Date.now() - touchedAt > MAX_UNTOUCHED_MILLIS) return undefined
  return `another machine or container, or one that was killed in the last ${MAX_UNTOUCHED_MILLIS / 1000} seconds`
}

const announce = async (folder: string, name: string, tries = 3): Promise<void> => {
  try {
    await mkdir(folder, { recursive: true })
    await writeFile(join(folder, name), "")
  } catch (error) {
    // A run that was ending has just removed the empty folder.
    if ((error as NodeJS.ErrnoException).code !== "ENOENT" || tries === 1) throw error
    await announce(folder, name, tries - 1)
  }
}

/** Gives what releases the lock. Rejects if another run has it. */
export const lock = async (journalPath: string): Promise<() => Promise<void>> => {
  const folder = `${journalPath}.lock`
  const space = await processSpace()
  const ownName = `${space}-${process.pid}-${processStart}-${randomBytes(4).toString("hex")}`
  const ownPath = join(folder, ownName)
  await announce(folder, ownName)

  const touch = () => void utimes(ownPath, new Date(), new Date()).catch(() => {})
  const touching = setInterval(touch, TOUCH_MILLIS).unref()
  const release = async () => {
    clearInterval(touching)
    await rm(ownPath, { force: true }).catch(() => {})
    await rmdir(folder).catch(() => {})
  }

  try {
    for (const name of await readdir(folder)) {
      if (name === ownName || !HOLDER.test(name)) continue
      const holder = await liveHolderOf(folder, name, space)
      if (holder !== undefined) throw new Error(`another run is using it: ${holder}; if none is, remove ${folder}`)
      await rm(join(folder, name), { force: true })
    }
  } catch (error) {
    await release()
    throw error
  }
  return release
}
