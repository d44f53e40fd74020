/**
 * Keeps the folder within its limit. Processes share a small ledger of bytes added and removed, so that neither a short
 * script nor a start-up has to scan the folder. Only a sweep does, and it also corrects the ledger.
 */
import * as files from "./files.js"
import type { Folder } from "./folder.js"
import type { Recency } from "./recency.js"

const SWEEP_TO = 0.9
const REPORT_MILLIS = 25
const MAX_LEDGER_BYTES = 512

/** "=N" is a scanned total, "+N" and "-N" are changes since the scan began. Undefined if there is no total to go by. */
const totalOf = (ledger: string): number | undefined => {
  let scanned: number | undefined
  let changes = 0
  for (const line of ledger.split("\n").slice(0, -1)) {
    if (!/^[=+-]\d{1,15}$/.test(line)) return undefined
    // Of two sweeps at once, the larger count is the safe one.
    if (line.startsWith("=")) scanned = Math.max(scanned ?? 0, Number(line.slice(1)))
    else changes += Number(line)
  }
  return scanned === undefined || scanned + changes < 0 ? undefined : scanned + changes
}

export const makeUsage = (folder: Folder, recency: Recency, maxBytes: number) => {
  /** The folder's size at the last look at the ledger. */
  let knownBytes: number | undefined
  let unreportedBytes = 0
  let timer: NodeJS.Timeout | undefined
  let running: Promise<void> = Promise.resolve()
  let queued: Promise<void> | undefined

  /** The largest file that can stay after a sweep. */
  const maxFileBytes = maxBytes * SWEEP_TO

  /** Tidies up behind the first requests: the limit may have been lowered, or a writer killed. */
  const start = (): void => {
    const tidy = async () => {
      await folder.removeLeftovers()
      if (((await look()) ?? 0) > maxBytes) await sweep()
    }
    running = tidy().catch(() => {})
  }

  /** Counts a change, and waits for the sweep if it takes the folder over its limit. */
  const add = async (bytes: number): Promise<void> => {
    if (bytes === 0) return
    unreportedBytes += bytes
    const expected = (knownBytes ?? Infinity) + unreportedBytes
    // Others learn of every hundredth of the limit, which bounds how far several writers overshoot together.
    if (bytes > 0 && (expected > maxBytes || unreportedBytes > maxBytes / 100)) return settle()
    timer ??= setTimeout(() => void settle().catch(() => {}), REPORT_MILLIS)
  }

  const close = async (): Promise<void> => {
    await (timer === undefined ? running : settle().catch(() => {}))
  }

  /** Reports and, if need be, sweeps. One run at a time; all who ask during one share the next. */
  const settle = (): Promise<void> => {
    clearTimeout(timer)
    timer = undefined
    if (queued !== undefined) return queued
    const run = running.then(async () => {
      queued = undefined
      const bytes = unreportedBytes
      if (bytes !== 0) await files.append(folder.ledger, `${bytes > 0 ? "+" : ""}${bytes}\n`)
      unreportedBytes -= bytes
      knownBytes = (knownBytes ?? Infinity) + bytes
      if (((await look()) ?? Infinity) > maxBytes) await sweep()
    })
    running = run.catch(() => {})
    queued = run
    return run
  }

  const look = async (): Promise<number | undefined> => {
    const ledger = (await files.readFile(folder.ledger))?.toString("latin1") ?? ""
    const total = totalOf(ledger)
    // A line appended during this rewrite is lost, and the next sweep makes up for it.
    if (total !== undefined && ledger.length > MAX_LEDGER_BYTES) await folder.write(folder.ledger, `=${total}\n`)
    knownBytes = total === undefined ? undefined : total + Math.min(ledger.length, MAX_LEDGER_BYTES)
    return knownBytes
  }

  const sweep = async (): Promise<void> => {
    await folder.write(folder.ledger, "")
    await Promise.all([recency.flush(), folder.removeLeftovers()])
    const found: Array<{ path: string; bytes: number; usedAt: number }> = []
    await files.forEach(await folder.allPaths(), async (path) => {
      const stat = await files.statOf(path)
      if (stat?.isFile()) found.push({ path, bytes: stat.size, usedAt: stat.mtimeMs })
    })
    let total = found.reduce((sum, file) => sum + file.bytes, 0)
    const evicted: Array<string> = []
    for (const file of found.sort((a, b) => a.usedAt - b.usedAt)) {
      if (total <= maxFileBytes) break
      total -= file.bytes
      evicted.push(file.path)
    }
    await files.forEach(evicted, files.unlink)
    await files.append(folder.ledger, `=${total}\n`)
    await look()
  }

  return { maxFileBytes, start, add, close }
}

export type Usage = ReturnType<typeof makeUsage>
