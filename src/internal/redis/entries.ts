import * as Option from "effect/Option"
import { decodeEntry, encodeEntry } from "../cache/entryFormat.js"
import { type Entry, type Key, optionOf, type Selection } from "../cache/store.js"
import type { Send } from "./connection.js"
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
export const makeEntries = (link: Link, layout: Layout, policy: Policy) => {
  const get = async (key: Key): Promise<Option.Option<Entry>> => {
    const bytes = await readEntry(link, layout.of(key), key.partition)
    return optionOf(Buffer.isBuffer(bytes) ? decodeEntry(key, bytes) : undefined)
  }

  /** False if Redis knows of something newer. */
  const set = async (key: Key, entry: Entry): Promise<boolean> => {
    const { keepStaleMillis, maxEntryBytes, now } = policy
    const bytes = encodeEntry(key, entry)
    if (bytes.length > maxEntryBytes) return remove({ _tag: "Key", key }).then(() => true)
    const keepMillis = Math.min(Math.max(0, entry.usefulUntil - now()) + keepStaleMillis, MAX_KEEP_MILLIS)
    const facts = [key.partition, key.name, String(entry.asOf), String(Math.ceil(keepMillis) || 1)]
    const told = notice({ _tag: "Key", key })
    return (await writeEntry(link, layout.of(key), ...facts, bytes, ...told)) === 1
  }

  const remove = async (selection: Selection): Promise<void> => {
    if (selection._tag === "Key") await removeEntry(link, layout.of(selection.key), selection.key.partition)
    else if (selection._tag === "Name") await removeName(selection.name)
    else await removePrefix(selection.prefix)
    await link.send(["PUBLISH", ...notice(selection)])
  }

  const keys = async (name: string): Promise<Array<Key>> => {
    const found = new Set<string>()
    const { partitions } = layout.of({ name, partition: "" })
    for await (const batch of scan((command) => link.send(command, partitions), ["ZSCAN", partitions])) {
      // Members alternate with their scores.
      for (const partition of batch.filter((_, index) => index % 2 === 0)) found.add(partition)
    }
    return [...found].map((partition) => ({ name, partition }))
  }

  const removeName = async (name: string): Promise<void> => {
    const keys = layout.of({ name, partition: "" })
    for (let more = true; more;) {
      const partitions = texts(await unlist(link, keys, String(policy.now()), String(BATCH)))
      const entries = partitions.map((partition) => layout.of({ name, partition }).entry)
      if (entries.length > 0) await link.send(["UNLINK", ...entries], entries[0])
      more = entries.length === BATCH
    }
  }

  const removePrefix = async (prefix: string): Promise<void> => {
    const removeIfCovered = async (record: string) => {
      const name = await link.send(["HGET", record, "name"], record)
      if (Buffer.isBuffer(name) && String(name).startsWith(prefix)) await removeName(String(name))
    }
    for await (const batch of records()) await Promise.all(batch.map(removeIfCovered))
  }

  async function* all() {
    // A scan may give a key twice.
    const seen = new Set<string>()
    for await (const batch of records()) {
      for (const record of batch) {
        const name = seen.has(record) ? undefined : await link.send(["HGET", record, "name"], record)
        seen.add(record)
        for (const key of Buffer.isBuffer(name) ? await keys(String(name)) : []) {
          yield* Option.toArray(await get(key)).map((entry) => [key, entry] as const)
        }
      }
    }
  }

  async function* records() {
    for (const shard of link.shards()) yield* scan(shard, ["SCAN"], ["MATCH", layout.recordPattern])
  }

  async function* scan(send: Send, command: Array<string>, filter: Array<string> = []) {
    let cursor = "0"
    do {
      const reply = await send([...command, cursor, ...filter, "COUNT", String(BATCH)])
      cursor = texts(reply)[0] ?? "0"
      yield texts(listOf(reply)[1])
    } while (cursor !== "0")
  }

  const notice = (changed: Selection): Array<string> => [layout.channel, encodeMessage({ from: policy.self, changed })]

  return { get, set, remove, keys, all }
}
