/**
 * Lets one run at a time use a journal or its output, though the last may have been killed.
 *
 * A run puts a file with its process's name in a folder beside it, and then looks for others that are alive.
 * Of two that start together, one at least sees the other. If both do, both step back for a random time and try again.
 */
import { hash, randomBytes, randomInt } from "node:crypto"
import { existsSync } from "node:fs"
import { mkdir, readdir, readFile, readlink, rm, rmdir, stat, utimes, writeFile } from "node:fs/promises"
import { hostname } from "node:os"
import { join } from "node:path"
import { isRunningSince, processStart } from "../host/processes.js"
import { clearInterval, setInterval, setTimeout } from "../host/realTimers.js"

/** A process id does not show that a run lives, and means nothing on another machine. So a run touches its file. */
const TOUCH_MILLIS = 5000
const MAX_UNTOUCHED_MILLIS = 30_000

const MAX_TRIES = 8
const MAX_STEP_BACK_MILLIS = 60

const HOLDER = /^([\da-f]{8})-(\d+)-(\d+)-[\da-f]{8}$/

/** Equal for processes that can see each other's ids. Only Linux has the last two. */
const processSpace = async (): Promise<string> => {
  const boot = await readFile("/proc/sys/kernel/random/boot_id", "utf8").catch(() => "")
  const namespace = await readlink("/proc/self/ns/pid").catch(() => "")
  return hash("sha256", `${hostname()} ${boot} ${namespace}`).slice(0, 8)
}

/** Who holds the lock through this file, in words. Or that its process has ended, or has given no sign of life. */
const holderOf = async (
  folder: string,
  name: string,
  ownSpace: string
): Promise<"ended" | "silent" | { who: string }> => {
  const [, space, pid, start] = HOLDER.exec(name) ?? []
  if (space === ownSpace && !isRunningSince(Number(pid), Number(start))) return "ended"
  const touchedAt = (await stat(join(folder, name)).catch(() => undefined))?.mtimeMs
  if (touchedAt === undefined) return "ended"
  // An id may outlast its run: in a process that is not reaped, or whose worker thread was terminated.
  if (Date.now() - touchedAt > MAX_UNTOUCHED_MILLIS) return "silent"
  if (space === ownSpace) return { who: `process ${pid}` }
  return {
    who: `another machine or container, or one that was killed in the last ${MAX_UNTOUCHED_MILLIS / 1000} seconds`
  }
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

export interface Lock {
  /** It was taken from a run that may yet wake. */
  readonly wasTakenOver: boolean
  /** Throws if another run has taken it. */
  readonly check: () => void
  readonly release: () => Promise<void>
}

/** Removes the files of runs that are over, unless some run is not. Gives who that is, or what became of the others. */
const clearOthers = async (folder: string, ownName: string, space: string) => {
  const names = (await readdir(folder)).filter((name) => name !== ownName && HOLDER.test(name))
  const holders = await Promise.all(names.map((name) => holderOf(folder, name, space)))
  const live = holders.find((holder) => typeof holder === "object")
  if (live !== undefined) return live
  for (const name of names) await rm(join(folder, name), { force: true })
  return { wasTakenOver: holders.includes("silent") }
}

/** Rejects if another run has it. */
export const lock = async (path: string, tries = MAX_TRIES): Promise<Lock> => {
  const folder = `${path}.lock`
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
  const check = () => {
    if (!existsSync(ownPath)) throw new Error("another run has taken it over, or its lock was removed")
  }

  const others = await clearOthers(folder, ownName, space).catch(async (error: unknown) => {
    await release()
    throw error
  })
  if ("wasTakenOver" in others) return { wasTakenOver: others.wasTakenOver, check, release }

  await release()
  if (tries === 1) throw new Error(`another run is using it: ${others.who}; if none is, remove ${folder}`)
  await new Promise((resolve) => setTimeout(resolve, randomInt(MAX_STEP_BACK_MILLIS)))
  return lock(path, tries - 1)
}
