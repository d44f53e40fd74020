import { idOf, type Key } from "../store.js"
import * as files from "./files.js"
import type { Folder } from "./folder.js"
import type { Pace } from "./pace.js"
import * as small from "./smallFiles.js"

const FLUSH_MILLIS = 5000

/** Records each entry's last use as its file's modification time, in batches, so that a hit costs no extra call. */
export const makeRecency = (folder: Folder, pace: Pace) => {
  const used = new Map<string, { readonly key: Key; at: number }>()
  let timer: NodeJS.Timeout | undefined
  let flushed: Promise<void> = Promise.resolve()

  const touch = (key: Key): void => {
    const id = idOf(key)
    const use = used.get(id)
    if (use === undefined) used.set(id, { key, at: Date.now() })
    else use.at = Date.now()
    // The first use after a quiet spell is written at once, so that a script which just exits leaves its mark too.
    if (timer === undefined) tick()
  }

  const flush = (): Promise<void> => {
    const uses = [...used.values()]
    used.clear()
    const writeAll = () => files.forEach(uses, (use) => write(folder.pathOf(use.key), use.at))
    // A read-only folder still serves; it only forgets the order of use.
    flushed = flushed.then(writeAll).catch(() => {})
    return flushed
  }

  const close = (): Promise<void> => {
    clearTimeout(timer)
    return flush()
  }

  const write = async (path: string, at: number): Promise<unknown> =>
    (await pace.trySoon(() => small.setUsedAt(path, at))) ?? files.setUsedAt(path, at)

  const tick = (): void => {
    timer = used.size === 0 ? undefined : setTimeout(() => tick(), FLUSH_MILLIS).unref()
    void flush()
  }

  return { touch, flush, close }
}

export type Recency = ReturnType<typeof makeRecency>
