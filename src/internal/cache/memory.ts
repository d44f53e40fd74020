import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Stream from "effect/Stream"
import { Instant } from "../effect/eager.js"
import type { StoredResponse } from "../http/message.js"
import { Lru } from "../collections/lru.js"
import { MultiMap } from "../collections/multiMap.js"
import { covers, type Entry, idOf, type Key, type Selection, type Service } from "./store.js"

export interface Held {
  readonly key: Key
  readonly entry: Option.Option<Entry>
  /** A tier asks the store below again after this. */
  trustedUntil: number
}

// About what V8 spends on the objects of a response, and on each header.
const RESPONSE_OVERHEAD_BYTES = 768
const HEADER_OVERHEAD_BYTES = 48

const sizeOf = ({ body, headers, setCookies }: StoredResponse): number => {
  let bytes = RESPONSE_OVERHEAD_BYTES + body.length
  for (const name in headers) bytes += HEADER_OVERHEAD_BYTES + (headers[name]?.length ?? 0)
  for (const line of setCookies) bytes += HEADER_OVERHEAD_BYTES + line.length
  return bytes
}

/** A small body is often a view of a large socket or pool buffer, all of which it would keep alive. */
const pinsMore = ({ body }: StoredResponse): boolean => body.buffer.byteLength > body.length + RESPONSE_OVERHEAD_BYTES

const compact = (entry: Entry): Entry =>
  entry.responses.some(pinsMore)
    ? { ...entry, responses: entry.responses.map((it) => ({ ...it, body: new Uint8Array(it.body) })) }
    : entry

/** Entries in this process's memory, bounded in bytes. */
export const makeMemoryStore = (maxBytes: number) => {
  const byName = new MultiMap<string, Key>()

  const lru = new Lru<Held>(maxBytes, ({ key }) => byName.delete(key.name, key))

  const get = (key: Key): Held | undefined => lru.get(idOf(key))

  const set = (key: Key, entry: Entry, trustedUntil: number): Held => {
    const before = get(key)
    const held = { key: before?.key ?? key, entry: Option.some(compact(entry)), trustedUntil }
    const bytes = entry.responses.reduce((sum, response) => sum + sizeOf(response), key.name.length)
    if (lru.set(idOf(key), held, bytes) && before === undefined) byName.add(key.name, key)
    return held
  }

  const remove = (selection: Selection): void => {
    if (selection._tag === "Prefix") return lru.deleteWhere((held) => covers(selection, held.key))
    const covered = selection._tag === "Key" ? [selection.key] : keys(selection.name)
    for (const key of covered) lru.delete(idOf(key))
  }

  const keys = (name: string): Array<Key> => byName.get(name)

  const all = () => lru.values().flatMap(({ entry, key }) => Option.toArray(entry).map((it) => [key, it] as const))

  return { get, set, remove, keys, all }
}

export const makeMemory = (maxBytes: number): Service => {
  const store = makeMemoryStore(maxBytes)
  const peek = (key: Key) => store.get(key)?.entry ?? Option.none()
  return {
    peek,
    get: (key) => Effect.sync(() => peek(key)),
    set: (key, entry) =>
      new Instant(() => {
        store.set(key, entry, Infinity)
      }),
    remove: (selection) => Effect.sync(() => store.remove(selection)),
    keys: (name) => Effect.sync(() => store.keys(name)),
    listStored: Stream.suspend(() => Stream.fromIterable(store.all()))
  }
}
