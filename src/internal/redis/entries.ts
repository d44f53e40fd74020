import * as Option from "effect/Option"
import { decodeEntry, encodeEntry } from "../cache/entryFormat.js"
import type { Entry, Key, Selection } from "../cache/store.js"
import { type Layout, readEntry, removeEntry, unlist, writeEntry } from "./layout.js"
import type { Link } from "./link.js"
import { encodeMessage } from "./messages.js"

/** Keys for each command, so that none holds the server for long. */
const BATCH = 250

const MAX_KEEP_MILLIS = 366 * 24 * 60 * 60 * 1000

export interface Policy {
  readonly keepStaleMillis: number
  readonly maxEntryBytes: number
  /** Names this process in its messages. */
  readonly self: string
  readonly now: () => number
}

const listOf = (reply: unknown): Array<unknown> => (Array.isArray(reply) ? reply : [])
const texts = (reply: unknown): Array<string> => listOf(reply).map(String)

/** Reads, writes and removes entries in Redis, and tells the other processes. */
export class Entries {
  constructor(
    private readonly link: Link,
    private readonly layout: Layout,
    private readonly policy: Policy
  ) {}

  async get(key: Key): Promise<Option.Option<Entry>> {
    const bytes = await readEntry(this.link, this.layout.of(key), key.partition)
    return Option.fromNullable(Buffer.isBuffer(bytes) ? decodeEntry(key, bytes) : undefined)
  }

  /** False if Redis knows of something newer. */
  async set(key: Key, entry: Entry): Promise<boolean> {
    const { keepStaleMillis, maxEntryBytes, now } = this.policy
    const bytes = encodeEntry(key, entry)
    if (bytes.length > maxEntryBytes) return this.remove({ _tag: "Key", key }).then(() => true)
    const keepMillis = Math.min(Math.max(0, entry.usefulUntil - now()) + keepStaleMillis, MAX_KEEP_MILLIS)
    const facts = [key.partition, key.name, String(entry.asOf), String(Math.ceil(keepMillis) || 1)]
    const notice = this.notice({ _tag: "Key", key })
    return (await writeEntry(this.link, this.layout.of(key), ...facts, bytes, ...notice)) === 1
  }

  async remove(selection: Selection): Promise<void> {
    if (selection._tag === "Key") await removeEntry(this.link, this.layout.of(selection.key), selection.key.partition)
    else if (selection._tag === "Name") await this.removeName(selection.name)
    else await this.removePrefix(selection.prefix)
    await this.link.send("PUBLISH", ...this.notice(selection))
  }

  async keys(name: string): Promise<Array<Key>> {
    const found = new Set<string>()
    for await (const batch of this.scan(["ZSCAN", this.layout.of({ name, partition: "" }).partitions])) {
      // Members alternate with their scores.
      for (const partition of batch.filter((_, index) => index % 2 === 0)) found.add(partition)
    }
    return [...found].map((partition) => ({ name, partition }))
  }

  private async removeName(name: string): Promise<void> {
    const keys = this.layout.of({ name, partition: "" })
    for (let more = true; more;) {
      const partitions = texts(await unlist(this.link, keys, String(this.policy.now()), String(BATCH)))
      const entries = partitions.map((partition) => this.layout.of({ name, partition }).entry)
      if (entries.length > 0) await this.link.send("UNLINK", ...entries)
      more = entries.length === BATCH
    }
  }

  private async removePrefix(prefix: string): Promise<void> {
    const removeIfCovered = async (record: string) => {
      const name = await this.link.send("HGET", record, "name")
      if (Buffer.isBuffer(name) && String(name).startsWith(prefix)) await this.removeName(String(name))
    }
    for await (const records of this.scan(["SCAN"], ["MATCH", this.layout.recordPattern])) {
      await Promise.all(records.map(removeIfCovered))
    }
  }

  private async *scan(command: Array<string>, filter: Array<string> = []) {
    let cursor = "0"
    do {
      const reply = await this.link.send(...command, cursor, ...filter, "COUNT", String(BATCH))
      cursor = texts(reply)[0] ?? "0"
      yield texts(listOf(reply)[1])
    } while (cursor !== "0")
  }

  private notice(changed: Selection): Array<string> {
    return [this.layout.channel, encodeMessage({ from: this.policy.self, changed })]
  }
}
