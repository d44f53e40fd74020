import { idOf, type Key } from "../store.js"
import * as files from "./files.js"
import type { Folder } from "./folder.js"
import type { Pace } from "./pace.js"
import * as small from "./smallFiles.js"

const FLUSH_MILLIS = 5000

/** Records each entry's last use as its file's modification time, in batches, so that a hit costs no extra call. */
export class Recency {
  private readonly used = new Map<string, { readonly key: Key; at: number }>()
  private timer: NodeJS.Timeout | undefined
  private flushed: Promise<void> = Promise.resolve()

  constructor(
    private readonly folder: Folder,
    private readonly pace: Pace
  ) {}

  touch(key: Key): void {
    const use = this.used.get(idOf(key))
    if (use === undefined) this.used.set(idOf(key), { key, at: Date.now() })
    else use.at = Date.now()
    // The first use after a quiet spell is written at once, so that a script which just exits leaves its mark too.
    if (this.timer === undefined) this.tick()
  }

  flush(): Promise<void> {
    const uses = [...this.used.values()]
    this.used.clear()
    const write = () => files.forEach(uses, (use) => this.write(this.folder.pathOf(use.key), use.at))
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
