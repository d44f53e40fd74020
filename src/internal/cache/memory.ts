import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import { Instant } from "../eager.js"
import type { StoredResponse } from "../http/message.js"
import { Lru } from "../lru.js"
import { MultiMap } from "../multiMap.js"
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
export class MemoryStore {
  private readonly byName = new MultiMap<string, Held>()
  private readonly held: Lru<Held>

  constructor(maxBytes: number) {
    this.held = new Lru(maxBytes, (held) => this.byName.delete(held.key.name, held))
  }

  get(key: Key): Held | undefined {
    return this.held.get(idOf(key))
  }

  set(key: Key, entry: Entry, trustedUntil: number): Held {
    const held = { key, entry: Option.some(compact(entry)), trustedUntil }
    const bytes = entry.responses.reduce((sum, response) => sum + sizeOf(response), key.name.length)
    if (this.held.set(idOf(key), held, bytes)) this.byName.add(key.name, held)
    return held
  }

  remove(selection: Selection): void {
    if (selection._tag === "Prefix") return this.held.deleteWhere((held) => covers(selection, held.key))
    const keys = selection._tag === "Key" ? [selection.key] : this.keys(selection.name)
    for (const key of keys) this.held.delete(idOf(key))
  }

  keys(name: string): Array<Key> {
    return this.byName.get(name).map((held) => held.key)
  }
}

export const makeMemory = (maxBytes: number): Service => {
  const store = new MemoryStore(maxBytes)
  const peek = (key: Key) => store.get(key)?.entry ?? Option.none()
  return {
    peek,
    get: (key) => Effect.sync(() => peek(key)),
    set: (key, entry) => new Instant(() => void store.set(key, entry, Infinity)),
    remove: (selection) => Effect.sync(() => store.remove(selection)),
    keys: (name) => Effect.sync(() => store.keys(name))
  }
}
