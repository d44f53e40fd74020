import type { Key } from "../store.js"
import * as files from "./files.js"
import type { Folder } from "./folder.js"
import type { Pace } from "./pace.js"
import * as small from "./smallFiles.js"

const FLUSH_MILLIS = 5000

/** Records each entry's last use as its file's modification time, in batches, so that a hit costs no extra call. */
export class Recency {
  /** By name first: a hit in the memory tier comes through here, and its key's strings are already hashed. */
  private used = new Map<string, Map<string, number>>()
  private timer: NodeJS.Timeout | undefined
  private flushed: Promise<void> = Promise.resolve()

  constructor(
    private readonly folder: Folder,
    private readonly pace: Pace
  ) {}

  touch({ name, partition }: Key): void {
    const partitions = this.used.get(name)
    if (partitions === undefined) this.used.set(name, new Map<string, number>().set(partition, Date.now()))
    else partitions.set(partition, Date.now())
    // The first use after a quiet spell is written at once, so that a script which just exits leaves its mark too.
    if (this.timer === undefined) this.tick()
  }

  flush(): Promise<void> {
    const uses = [...this.used].flatMap(([name, partitions]) =>
      [...partitions].map(([partition, at]) => ({ name, partition, at }))
    )
    this.used = new Map()
    const write = () => files.forEach(uses, (use) => this.write(this.folder.pathOf(use), use.at))
    // A read-only folder still serves; it only forgets the order of use.
    return (this.flushed = this.flushed.then(write).catch(() => {}))
  }

  close(): Promise<void> {
    clearTimeout(this.timer)
    return this.flush()
  }

  private async write(path: string, at: number): Promise<unknown> {
    return (await this.pace.trySoon(() => small.setUsedAt(path, at))) ?? files.setUsedAt(path, at)
  }

  private tick(): void {
    this.timer = this.used.size === 0 ? undefined : setTimeout(() => this.tick(), FLUSH_MILLIS).unref()
    void this.flush()
  }
}
