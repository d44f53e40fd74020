/** Takes stored responses away, with those on their way and those that their redirects lead to. */
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import { removal } from "../../cache/changes.js"
import { covers, type Entry, everything, type Selection } from "../../cache/store.js"
import type { GuardedCache } from "../../cache/guardedCache.js"
import { Lru } from "../../collections/lru.js"
import type * as Fx from "../../effect/index.js"
import { locationOf } from "../../http/redirect.js"
import { endOf, type Completion } from "../../concurrency/completion.js"
import type { Dispatchers } from "../../dispatch/networkDispatchers.js"

const MAX_REDIRECT_BYTES = 2 * 1024 * 1024
const MAX_TARGETS = 8

const softened = (entry: Entry): Entry => ({
  ...entry,
  responses: entry.responses.map((it) => ({ ...it, invalidated: true }))
})

export const makeInvalidations = (cache: GuardedCache, dispatchers: Dispatchers) =>
  Effect.gen(function* () {
    const { store } = cache
    /** Where names have lately redirected to, since most redirects are not stored. */
    const redirects = new Lru<{ readonly from: string; readonly to: ReadonlyArray<string> }>(MAX_REDIRECT_BYTES)

    const outdateFlights = (selection: Selection) => dispatchers.outdate((hop) => covers(selection, hop.key))

    if (store.watch !== undefined) {
      yield* store.watch((change) => {
        // While reports are interrupted, anything may be invalidated unheard.
        const selection = change._tag === "Changed" ? change.selection : everything
        if (selection._tag === "Key") return
        cache.outdate(selection)
        outdateFlights(selection)
      })
    }

    /** Takes effect now. It is over when the store has followed. */
    const remove = (selection: Selection): Completion => {
      outdateFlights(selection)
      return cache.invalidate(removal(selection))
    }

    const entriesOf = (name: string) =>
      Effect.flatMap(
        store.keys(name),
        Effect.forEach((key) =>
          Effect.map(store.get(key), (found) => Option.toArray(found).map((entry) => ({ key, entry })))
        )
      ).pipe(Effect.map((found) => found.flat()))

    /** `seen` keeps a loop of redirects from going on for ever. */
    const invalidate = (name: string, soft: boolean, seen = new Set<string>()): Effect.Effect<void> => {
      if (seen.has(name)) return Effect.void
      seen.add(name)
      const selection: Selection = { _tag: "Name", name }
      const stored: Array<string> = []
      const read = Effect.tap(
        Effect.suspend(() => entriesOf(name)),
        (found) => {
          stored.push(...found.flatMap(({ entry }) => entry.responses.flatMap((it) => locationOf(it, name) ?? [])))
          return Effect.void
        }
      )
      const carryOut = () =>
        soft
          ? Effect.flatMap(
              read,
              Effect.forEach(({ entry, key }) => store.set(key, softened(entry)))
            )
          : Effect.andThen(Effect.exit(read), store.remove(selection))
      outdateFlights(selection)
      const completion = cache.invalidate(
        soft ? { selection, apply: (it) => it && softened(it) } : removal(selection),
        carryOut
      )
      const onward = (names: ReadonlyArray<string>) => Effect.all(names.map((to) => invalidate(to, soft, seen)))
      const remembered = onward(redirects.get(name)?.to ?? [])
      return Effect.flatMap(Effect.andThen(endOf([completion]), remembered), () => Effect.asVoid(onward(stored)))
    }

    const invalidatePrefix = (prefix: string): Effect.Effect<void> => {
      const completion = remove({ _tag: "Prefix", prefix })
      const outside = redirects
        .values()
        .flatMap(({ from, to }) => (from.startsWith(prefix) ? to.filter((it) => !it.startsWith(prefix)) : []))
      const seen = new Set<string>()
      return Effect.asVoid(Effect.all([endOf([completion]), ...outside.map((name) => invalidate(name, false, seen))]))
    }

    const noteRedirect = (from: string, target: string): void => {
      const known = redirects.get(from)?.to ?? []
      if (known.includes(target)) return
      const to = [target, ...known].slice(0, MAX_TARGETS)
      redirects.set(from, { from, to }, from.length + to.join().length + 128)
    }

    /** A name, and those that it is known to lead to. */
    const chainFrom = (name: string): Array<string> => {
      const names = new Set([name])
      for (const from of names) for (const to of redirects.get(from)?.to ?? []) names.add(to)
      return [...names]
    }

    /** `invalidate` and `invalidatePrefix` take effect when they are called. Their effects wait for the store. */
    return { remove, invalidate, invalidatePrefix, noteRedirect, chainFrom }
  })

export type Invalidations = Fx.SuccessOf<ReturnType<typeof makeInvalidations>>
