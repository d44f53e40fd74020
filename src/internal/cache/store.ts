import * as Data from "effect/Data"
import type * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import type * as Scope from "effect/Scope"
import type * as Stream from "effect/Stream"
import type { StoredResponse } from "../http/message.js"

/** Where an entry is kept. */
export interface Key {
  /** The URL, or the request's `cacheKey`. */
  readonly name: string
  /** A digest of the credentials, empty for none. It has no spaces. */
  readonly partition: string
}

/** What is kept under a key. Nobody changes an entry or its bytes once it is made. */
export interface Entry {
  /** The variants, newest first. */
  readonly responses: ReadonlyArray<StoredResponse>
  /** When the request behind this entry began. A shared store uses it to refuse a write that comes too late. */
  readonly asOf: number
  /** After this the entry is only good for revalidation and offline use. A hint for stores that expire entries. */
  readonly usefulUntil: number
}

/** Which entries to remove: one, all partitions of a name, or all whose name starts with a prefix ("" for all). */
export type Selection =
  | { readonly _tag: "Key"; readonly key: Key }
  | { readonly _tag: "Name"; readonly name: string }
  | { readonly _tag: "Prefix"; readonly prefix: string }

export const everything: Selection = { _tag: "Prefix", prefix: "" }

/** A store failed. The queue logs it and carries on as if nothing were stored. */
export class CacheError extends Data.TaggedError("CacheError")<{
  readonly message: string
  readonly cause?: unknown
}> {}

/** What `watch` reports: others changed some entries, or reports have stopped or started again. */
export type Change =
  | { readonly _tag: "Changed"; readonly selection: Selection }
  | { readonly _tag: "Disconnected" }
  | { readonly _tag: "Connected" }

/** @internal How long a request has to wait for the fleet's rate, and for a hold. */
export interface Wait {
  readonly rateMillis: number
  readonly holdMillis: number
}

/** @internal The limits that processes keep to together. `identity` and `route` are digests, and either can be held. */
export interface Fleet {
  /** Counts a request against the rate, unless it has to wait. It does not wait for a hold beyond `maxHoldMillis`. */
  readonly enter: (
    who: { readonly origin: string; readonly identity: string; readonly route: string },
    rate: { readonly limit: number; readonly intervalMillis: number } | undefined,
    maxHoldMillis: number
  ) => Effect.Effect<Wait, CacheError>
  readonly hold: (
    who: { readonly origin: string; readonly identity: string },
    millis: number
  ) => Effect.Effect<void, CacheError>
}

/** What a Cache layer provides. The first four members are required. */
export interface Service {
  readonly get: (key: Key) => Effect.Effect<Option.Option<Entry>, CacheError>
  /** May decline an entry, as one that is too large; it then keeps no older one in its place. */
  readonly set: (key: Key, entry: Entry) => Effect.Effect<void, CacheError>
  readonly remove: (selection: Selection) => Effect.Effect<void, CacheError>
  /** The keys of a name's entries, one for each partition. */
  readonly keys: (name: string) => Effect.Effect<ReadonlyArray<Key>, CacheError>
  /** `get` without waiting, which lets a hit be answered on its caller's fiber. Undefined when only `get` can tell. */
  readonly peek?: ((key: Key) => Option.Option<Entry> | undefined) | undefined
  /** Called when the memory cache in front of this store served an entry, so that eviction knows that it is in use. */
  readonly touch?: ((key: Key) => void) | undefined
  /**
   * For a store that processes share: waits, for a bounded time, while another process fetches this key. The queue
   * then reads the key again, fetches it if need be, and runs the returned effect to release whatever was taken.
   */
  readonly lease?: ((key: Key) => Effect.Effect<Effect.Effect<void>, CacheError>) | undefined
  /** For a store that processes share: reports what the others change. It starts by reporting its present state. */
  readonly watch?: ((onChange: (change: Change) => void) => Effect.Effect<void, never, Scope.Scope>) | undefined
  /** @internal */
  readonly fleet?: Fleet | undefined
  /** @internal Every entry, without counting as a use of it. */
  readonly listStored?: Stream.Stream<readonly [Key, Entry], CacheError> | undefined
}

/** One string for a key: the name itself where that is unambiguous, since a joined string is slow to look up. */
export const idOf = ({ name, partition }: Key): string =>
  partition === "" && !name.startsWith(" ") ? name : ` ${partition} ${name}`

export const optionOf = (entry: Entry | undefined): Option.Option<Entry> => (entry ? Option.some(entry) : Option.none())

export const covers = (selection: Selection, key: Key): boolean => {
  if (selection._tag === "Prefix") return key.name.startsWith(selection.prefix)
  if (selection._tag === "Name") return key.name === selection.name
  return key.name === selection.key.name && key.partition === selection.key.partition
}

export const nameOf = (selection: Exclude<Selection, { _tag: "Prefix" }>): string =>
  selection._tag === "Key" ? selection.key.name : selection.name
