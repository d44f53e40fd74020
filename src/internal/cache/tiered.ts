import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import type * as Scope from "effect/Scope"
import { makeStopwatch } from "../concurrency/timers.js"
import { makeMemoryStore } from "./memory.js"
import { covers, type Entry, everything, idOf, type Key, type Selection, type Service } from "./store.js"

/** A read of the store below. If the key changes meanwhile, what it brings must not be kept in memory. */
interface Read {
  readonly key: Key
  overtaken: boolean
}

export const makeTiered = (
  below: Service,
  { maxLagMillis, memoryBytes }: { readonly memoryBytes: number; readonly maxLagMillis: number }
): Effect.Effect<Service, never, Scope.Scope> =>
  Effect.gen(function* () {
    const now = makeStopwatch(yield* Effect.clockWith(Effect.succeed))
    const memory = makeMemoryStore(memoryBytes)
    const reads = new Set<Read>()
    let connected = true

    const forget = (selection: Selection) => {
      memory.remove(selection)
      for (const read of reads) read.overtaken ||= covers(selection, read.key)
    }
    const trustedUntil = () => now() + maxLagMillis

    if (below.watch !== undefined) {
      yield* below.watch((change) => {
        if (change._tag !== "Changed") connected = change._tag === "Connected"
        forget(change._tag === "Changed" ? change.selection : everything)
      })
    }

    const remember = (key: Key, found: Option.Option<Entry>) => {
      if (connected && Option.isSome(found)) memory.set(key, found.value, trustedUntil())
      else memory.remove({ _tag: "Key", key })
    }

    const inMemory = (key: Key) => {
      const held = memory.get(key)
      if (held === undefined || held.trustedUntil <= now()) return undefined
      below.touch?.(held.key)
      return held.entry
    }

    const peekThrough = (key: Key) => {
      const found = below.peek?.(key)
      if (found !== undefined) remember(key, found)
      return found
    }

    const readThrough = (key: Key) => {
      const read: Read = { key, overtaken: false }
      reads.add(read)
      return Effect.onExit(below.get(key), (exit) => {
        reads.delete(read)
        if (exit._tag === "Success" && !read.overtaken) remember(key, exit.value)
        return Effect.void
      })
    }

    const { lease } = below
    return {
      peek: (key) => inMemory(key) ?? peekThrough(key),
      watch: below.watch,
      listStored: below.listStored,
      fleet: below.fleet,
      get: (key) =>
        Effect.suspend(() => {
          const entry = inMemory(key)
          return entry === undefined ? readThrough(key) : Effect.succeed(entry)
        }),
      set: (key, entry) =>
        Effect.suspend(() => {
          forget({ _tag: "Key", key })
          if (!connected) return below.set(key, entry)
          const held = memory.set(key, entry, trustedUntil())
          return Effect.onExit(below.set(key, entry), (exit) => {
            // Over a full or read-only disk this is the only copy, so there is nothing for it to lag behind.
            if (exit._tag === "Failure") held.trustedUntil = below.watch === undefined ? Infinity : 0
            // Memory declined or dropped it, and may since have read the old entry.
            if (memory.get(key) !== held) forget({ _tag: "Key", key })
            return Effect.void
          })
        }),
      remove: (selection) =>
        Effect.suspend(() => {
          forget(selection)
          // Again afterwards: a read that began in between may have found the entry still there.
          return Effect.ensuring(
            below.remove(selection),
            Effect.sync(() => forget(selection))
          )
        }),
      keys: (name) =>
        Effect.map(below.keys(name), (keys) => [
          ...new Map([...keys, ...memory.keys(name)].map((key) => [idOf(key), key])).values()
        ]),
      // Whoever held the lease has probably written, and word of that may still be on its way.
      lease:
        lease &&
        ((key) =>
          Effect.tap(
            lease(key),
            Effect.sync(() => forget({ _tag: "Key", key }))
          ))
    }
  })
