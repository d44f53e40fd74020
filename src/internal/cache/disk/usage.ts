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

export class Usage {
  /** The largest file that can stay after a sweep. */
  readonly maxFileBytes: number
  /** The folder's size at the last look at the ledger. */
  private knownBytes: number | undefined
  private unreportedBytes = 0
  private timer: NodeJS.Timeout | undefined
  private running: Promise<void> = Promise.resolve()
  private queued: Promise<void> | undefined

  constructor(
    private readonly folder: Folder,
    private readonly recency: Recency,
    private readonly maxBytes: number
  ) {
    this.maxFileBytes = maxBytes * SWEEP_TO
  }

  /** Tidies up behind the first requests: the limit may have been lowered, or a writer killed. */
  start(): void {
    const tidy = async () => {
      await this.folder.removeLeftovers()
      if (((await this.look()) ?? 0) > this.maxBytes) await this.sweep()
    }
    this.running = tidy().catch(() => {})
  }

  /** Counts a change, and waits for the sweep if it takes the folder over its limit. */
  async add(bytes: number): Promise<void> {
    if (bytes === 0) return
    this.unreportedBytes += bytes
    const expected = (this.knownBytes ?? Infinity) + this.unreportedBytes
    // Others learn of every hundredth of the limit, which bounds how far several writers overshoot together.
    if (bytes > 0 && (expected > this.maxBytes || this.unreportedBytes > this.maxBytes / 100)) return this.settle()
    this.timer ??= setTimeout(() => void this.settle().catch(() => {}), REPORT_MILLIS)
  }

  async close(): Promise<void> {
    await (this.timer === undefined ? this.running : this.settle().catch(() => {}))
  }

  /** Reports and, if need be, sweeps. One run at a time; all who ask during one share the next. */
  private settle(): Promise<void> {
    clearTimeout(this.timer)
    this.timer = undefined
    if (this.queued !== undefined) return this.queued
    const run = this.running.then(async () => {
      this.queued = undefined
      const bytes = this.unreportedBytes
      if (bytes !== 0) await files.append(this.folder.ledger, `${bytes > 0 ? "+" : ""}${bytes}\n`)
      this.unreportedBytes -= bytes
      this.knownBytes = (this.knownBytes ?? Infinity) + bytes
      if (((await this.look()) ?? Infinity) > this.maxBytes) await this.sweep()
    })
    this.running = run.catch(() => {})
    return (this.queued = run)
  }

  private async look(): Promise<number | undefined> {
    const ledger = (await files.readFile(this.folder.ledger))?.toString("latin1") ?? ""
    const total = totalOf(ledger)
    // A line appended during this rewrite is lost, and the next sweep makes up for it.
    if (total !== undefined && ledger.length > MAX_LEDGER_BYTES)
      await this.folder.write(this.folder.ledger, `=${total}\n`)
    return (this.knownBytes = total === undefined ? undefined : total + Math.min(ledger.length, MAX_LEDGER_BYTES))
  }

  private async sweep(): Promise<void> {
    await this.folder.write(this.folder.ledger, "")
    await Promise.all([this.recency.flush(), this.folder.removeLeftovers()])
    const found: Array<{ path: string; bytes: number; usedAt: number }> = []
    await files.forEach(await this.folder.allPaths(), async (path) => {
      const stat = await files.statOf(path)
      if (stat?.isFile()) found.push({ path, bytes: stat.size, usedAt: stat.mtimeMs })
    })
    let total = found.reduce((sum, file) => sum + file.bytes, 0)
    const evicted: Array<string> = []
    for (const file of found.sort((a, b) => a.usedAt - b.usedAt)) {
      if (total <= this.maxFileBytes) break
      total -= file.bytes
      evicted.push(file.path)
    }
    await files.forEach(evicted, files.unlink)
    await files.append(this.folder.ledger, `=${total}\n`)
    await this.look()
  }
}
