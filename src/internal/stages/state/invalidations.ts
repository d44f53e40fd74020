/** Takes stored responses away, with those on their way and those that their redirects lead to. */
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Option from "effect/Option"
import { type Change, removal } from "../../cache/changes.js"
import type { GuardedCache } from "../../cache/guardedCache.js"
import { type CacheError, covers, type Entry, everything, type Key, type Selection } from "../../cache/store.js"
import { type Completion, endOf } from "../../concurrency/completion.js"
import type { Fork } from "../../concurrency/fork.js"
import { atMost } from "../../concurrency/realTime.js"
import type { Dispatchers } from "../../dispatch/networkDispatchers.js"
import * as Fx from "../../effect/index.js"
import { locationOf } from "../../http/redirect.js"
import { makeRecentRedirects } from "./recentRedirects.js"

/** How long an invalidation spends on reading entries. After that it removes them unread. */
const MAX_READ_MILLIS = { hard: 500, soft: 2000 }

const CONCURRENT_READS = 32

type Visit = (key: Key, entry: Entry) => Effect.Effect<void, CacheError>

const softened = (entry: Entry): Entry => ({
  ...entry,
  responses: entry.responses.map((response) => ({ ...response, invalidated: true }))
})

const softening = (selection: Selection): Change => ({ selection, apply: (entry) => entry && softened(entry) })

/** Visits a name's entries, on another fiber so that a hung store cannot hold this one. True if it got through all. */
const visitEntries = ({ store }: GuardedCache, fork: Fork, name: string, maxMillis: number, visit: Visit) =>
  Effect.gen(function* () {
    const visitOne = (key: Key) =>
      Effect.flatMap(store.get(key), (found) => (Option.isSome(found) ? visit(key, found.value) : Effect.void))
    const visitAll = Effect.flatMap(
      Effect.suspend(() => store.keys(name)),
      (keys) => Effect.forEach(keys, visitOne, { concurrency: CONCURRENT_READS, discard: true })
    )
    const fiber = fork(Effect.exit(visitAll))
    yield* atMost(Fiber.await(fiber), maxMillis)
    const exit = Fx.poll(fiber)
    Fx.stop(fiber)
    return exit?._tag === "Success" && exit.value._tag === "Success"
  })

export const makeInvalidations = (cache: GuardedCache, dispatchers: Dispatchers, fork: Fork) => {
  const { store } = cache
  const redirects = makeRecentRedirects()

  const outdateFlights = (selection: Selection) => dispatchers.outdate((hop) => covers(selection, hop.key))

  /** Takes effect now. It is over when the store has followed. */
  const remove = (selection: Selection): Completion => {
    outdateFlights(selection)
    return cache.invalidate(removal(selection))
  }

  /** Invalidates one name, and adds the targets of its stored redirects to `targets`. */
  const invalidateName = (name: string, soft: boolean, targets: Array<string>): Completion => {
    const selection: Selection = { _tag: "Name", name }
    const visit: Visit = (key, entry) => {
      targets.push(...entry.responses.flatMap((response) => locationOf(response, name) ?? []))
      return soft ? store.set(key, softened(entry)) : Effect.void
    }
    const carryOut = () =>
      Effect.gen(function* () {
        const hasVisitedAll = yield* visitEntries(cache, fork, name, MAX_READ_MILLIS[soft ? "soft" : "hard"], visit)
        if (!soft || !hasVisitedAll) yield* store.remove(selection)
      })
    outdateFlights(selection)
    return cache.invalidate(soft ? softening(selection) : removal(selection), carryOut)
  }

  /** `seen` keeps a loop of redirects from going on for ever. */
  const invalidate = (name: string, soft: boolean, seen = new Set<string>()): Effect.Effect<void> => {
    if (seen.has(name)) return Effect.void
    seen.add(name)
    const invalidateAll = (names: ReadonlyArray<string>) => Effect.all(names.map((to) => invalidate(to, soft, seen)))

    const storedTargets: Array<string> = []
    const completion = invalidateName(name, soft, storedTargets)
    const recentTargets = invalidateAll(redirects.targetsOf(name))
    return Effect.gen(function* () {
      yield* endOf([completion])
      yield* recentTargets
      yield* invalidateAll(storedTargets)
    })
  }

  const invalidatePrefix = (prefix: string): Effect.Effect<void> => {
    const completion = remove({ _tag: "Prefix", prefix })
    const seen = new Set<string>()
    const targets = redirects.leavingPrefix(prefix).map((name) => invalidate(name, false, seen))
    return Effect.asVoid(Effect.all([endOf([completion]), ...targets]))
  }

  /** Follows the invalidations of other processes, for the life of a scope. */
  const watch = Effect.suspend(() => {
    if (store.watch === undefined) return Effect.void
    return store.watch((change) => {
      // While reports are interrupted, anything may be invalidated unheard.
      const selection = change._tag === "Changed" ? change.selection : everything
      if (selection._tag === "Key") return
      cache.outdate(selection)
      outdateFlights(selection)
    })
  })

  // `invalidate` and `invalidatePrefix` take effect when they are called. Their effects wait for the store.
  return { remove, invalidate, invalidatePrefix, watch, noteRedirect: redirects.note, chainFrom: redirects.chainFrom }
}

export type Invalidations = ReturnType<typeof makeInvalidations>
