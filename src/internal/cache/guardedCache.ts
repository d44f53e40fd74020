/**
 * The Cache as the queue sees it. It never fails or hangs, and a change shows at once and in the order in which it was
 * made, however slow the store is to follow.
 */
import * as Effect from "effect/Effect"
import { Lru } from "../collections/lru.js"
import { MultiMap } from "../collections/multiMap.js"
import * as Fx from "../effect/index.js"
import type { Fields, StoredResponse } from "../http/message.js"
import { matchesVariant } from "../http/vary.js"
import { Instant } from "../effect/eager.js"
import type { Fork } from "../concurrency/fork.js"
import type { Completion } from "../concurrency/completion.js"
import type { Timers } from "../concurrency/timers.js"
import type { Work } from "../concurrency/work.js"
import { makeBacklog } from "./backlog.js"
import { applyAll, type Change, makeChanges, removal } from "./changes.js"
import { entryIn } from "./checkEntry.js"
import { makeGuard, MAX_OPERATION_MILLIS } from "./guard.js"
import { type CacheError, covers, type Entry, idOf, type Key, nameOf, type Selection, type Service } from "./store.js"

/** A read or an attempt, which hears of every change to its key while it lasts. */
interface Watcher {
  readonly key: Key
  readonly seen: Array<Change>
}

/** An attempt's right to store its response. An invalidation, or a response to a later attempt, takes it away. */
export interface Claim extends Watcher {
  readonly order: number
  readonly headers: Fields
  outdated: boolean
}

/** Removing by prefix visits every entry. */
const MAX_SWEEP_MILLIS = 120_000

const MAX_RECENTLY_STORED = 4096

export const makeGuardedCache = (store: Service, fork: Fork, work: Work, timers: Timers) => {
  const guard = makeGuard(fork, timers.now)
  const changes = makeChanges(fork, work, timers.wallTime)
  const backlog = makeBacklog()
  const watchers = new MultiMap<string, Watcher | Claim>()
  const reads = new Map<string, Array<(entry: Entry | undefined) => void>>()
  const recentlyStored = new Lru<true>(MAX_RECENTLY_STORED)
  let claimed = 0
  /** After a read has hung, the next ones would only wait as long in vain. */
  let skipReadsUntil = 0

  const announce = (change: Change, outdates: (claim: Claim) => boolean) => {
    const { selection } = change
    for (const it of selection._tag === "Prefix" ? watchers.values() : watchers.get(nameOf(selection))) {
      if (!covers(selection, it.key)) continue
      it.seen.push(change)
      if ("outdated" in it) it.outdated ||= outdates(it)
    }
  }

  /** A key's entry, null for none, or undefined if only `read` can tell. */
  const peek = (key: Key): Entry | null | undefined => {
    const pending = changes.covering(key)
    if (pending.at(-1)?.stores !== undefined) return applyAll(pending, undefined)
    try {
      const found = store.peek?.(key)
      return found && (applyAll(pending, entryIn(found)) ?? null)
    } catch (error) {
      guard.warn(error)
      return null
    }
  }

  /** Those who ask during a read share it. */
  const read = (key: Key, done: (entry: Entry | undefined) => void): void => {
    const id = idOf(key)
    const sharing = reads.get(id)
    if (sharing !== undefined) {
      sharing.push(done)
      return
    }
    const watcher = { key, seen: [...changes.covering(key)] }
    if (performance.now() < skipReadsUntil) return done(applyAll(watcher.seen, undefined))
    const readers = [done]
    reads.set(id, readers)
    watchers.add(key.name, watcher)
    guard.start(
      () => Effect.map(store.get(key), entryIn),
      (ending) => {
        reads.delete(id)
        watchers.delete(key.name, watcher)
        if (ending === "hung") skipReadsUntil = performance.now() + 2 * MAX_OPERATION_MILLIS
        const entry = applyAll(watcher.seen, typeof ending === "string" ? undefined : ending.value)
        for (const reader of readers) reader(entry)
      }
    )
  }

  const get = (key: Key): Effect.Effect<Entry | undefined> =>
    Effect.suspend(() => {
      const found = peek(key)
      if (found !== undefined) return Effect.succeed(found ?? undefined)
      return Fx.suspended((resume) => read(key, (entry) => resume(Effect.succeed(entry))))
    })

  /** The entry, if this process has lately stored one and it can be peeked. */
  const justStored = (key: Key): Entry | undefined =>
    recentlyStored.has(idOf(key)) ? (peek(key) ?? undefined) : undefined

  const claim = (key: Key, headers: Fields): Claim => {
    const made = { key, headers, seen: [], order: claimed, outdated: false }
    claimed++
    watchers.add(key.name, made)
    return made
  }

  const writeOf = (key: Key, entry: Entry | undefined): Effect.Effect<void, CacheError> => {
    try {
      return entry === undefined ? store.remove({ _tag: "Key", key }) : store.set(key, entry)
    } catch (defect) {
      return Effect.die(defect)
    }
  }

  /** Stores what an attempt brought, unless something newer has happened since it set out. */
  const put = (
    { key, order, outdated }: Claim,
    entry: Entry | undefined,
    brought: StoredResponse,
    replaces: boolean
  ) => {
    if (outdated) return
    const change: Change = { selection: { _tag: "Key", key }, apply: () => entry, stores: entry }
    announce(change, (other) => other.order < order && matchesVariant(brought, other.headers))
    recentlyStored.set(idOf(key), true, 1)
    if (backlog.isStuck()) return replaces ? changes.giveUp(removal(change.selection)) : undefined
    const write = changes.isPending(key) ? undefined : writeOf(key, entry)
    if (write instanceof Instant) {
      write.run()
      return
    }
    backlog.add(changes.submit(change, (done) => guard.start(() => write ?? writeOf(key, entry), done)))
  }

  /** Takes effect now. It is over when the store has followed. */
  const invalidate = (
    change: Change,
    carryOut = (): Effect.Effect<unknown, CacheError> => store.remove(change.selection)
  ): Completion => {
    announce(change, () => true)
    return changes.submit(change, (done) =>
      guard.start(carryOut, done, change.selection._tag === "Prefix" ? MAX_SWEEP_MILLIS : undefined)
    )
  }

  return {
    store,
    guard,
    peek,
    justStored,
    read,
    get,
    claim,
    release: (it: Claim): void => watchers.delete(it.key.name, it),
    put,
    invalidate,
    /** Another process has already changed the store. */
    outdate: (selection: Selection): void => announce(removal(selection), () => true),
    /** The store's entry as it should be, after the changes that it has not followed. */
    amend: (key: Key, entry: Entry): Entry | undefined => applyAll(changes.covering(key), entry),
    settled: changes.settled,
    room: backlog.room,
    lastChangeOf: changes.lastOf,
    pendingKeys: changes.pendingKeys
  }
}

export type GuardedCache = ReturnType<typeof makeGuardedCache>
