/**
 * One fiber takes lookups and starts their reads, most urgent first. A likely hit goes on as soon as it is read. Misses
 * go on in the order in which their reads began, so a store that answers out of order cannot reorder requests.
 */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Queue from "effect/Queue"
import type { VolleyError } from "../../VolleyError.js"
import type { Entry, Key } from "../cache/store.js"
import type { GuardedCache } from "../cache/guardedCache.js"
import { Heap, type Ranked } from "../collections/heap.js"
import * as Fx from "../effect/index.js"
import { type Caller, wait } from "../caller/caller.js"

const MAX_READS = 32

/** How long one slow read may hold up the misses behind it. */
const PATIENCE_MILLIS = 250

interface Lookup extends Ranked {
  /** Undefined for a request that only keeps its place in line. */
  readonly key: Key | undefined
  /** Undefined once its caller has gone on, or left. */
  resume: ((entry: Exit.Exit<Entry | undefined>) => void) | undefined
  found: Exit.Exit<Entry | undefined> | undefined
}

export const makeCacheDispatcher = (cache: GuardedCache, now: () => number) =>
  Effect.gen(function* () {
    const queue = yield* Fx.makeQueue<Lookup>()
    const waiting = new Heap<Lookup>()
    /** Ranked by when their reads began. */
    const line = new Heap<Lookup>()
    let [started, reading, unstarted] = [0, 0, 0]
    let isStarting = false
    let patience: NodeJS.Timeout | undefined

    const pass = (lookup: Lookup) => {
      const { found, resume } = lookup
      lookup.resume = undefined
      if (found !== undefined) resume?.(found)
    }

    const advance = () => {
      const before = line.first
      for (let first = before; first?.found !== undefined; first = line.first) {
        line.remove(first)
        pass(first)
      }
      if (line.first !== before) patience = void clearTimeout(patience)
      if (line.size === 0) return
      patience ??= setTimeout(() => {
        patience = undefined
        while (line.size > 0 && line.first?.found === undefined) line.pop()
        advance()
      }, PATIENCE_MILLIS).unref()
    }

    const start = (lookup: Lookup) => {
      lookup.rank = started++
      line.add(lookup)
      reading++
      const done = (entry: Entry | null | undefined) => {
        reading--
        lookup.found = Exit.succeed(entry ?? undefined)
        const isOverdue = lookup.heapIndex < 0
        if (isOverdue || (entry && entry.usefulUntil > now())) pass(lookup)
        advance()
        startReads()
      }
      const entry = lookup.key && lookup.resume ? cache.peek(lookup.key) : null
      if (lookup.key === undefined || entry !== undefined) done(entry)
      else cache.read(lookup.key, done)
    }

    const startReads = () => {
      if (isStarting) return
      isStarting = true
      for (let next = waiting.first; next !== undefined && reading < MAX_READS; next = waiting.first) {
        waiting.remove(next)
        unstarted--
        start(next)
      }
      isStarting = false
    }

    const take = Effect.map(Queue.takeBetween(queue, 1, Infinity), (lookups) => {
      for (const lookup of lookups) waiting.add(lookup)
      startReads()
    })
    yield* Effect.forkScoped(Effect.interruptible(Effect.forever(take)))

    /** A key's entry. What the store can `peek` needs no lookup, unless it would overtake other misses. */
    return (caller: Caller, key: Key | undefined): Effect.Effect<Entry | undefined, VolleyError> => {
      const entry = key === undefined ? null : cache.peek(key)
      const isNext = entry !== undefined && unstarted === 0 && line.size === 0
      if (isNext || (entry && entry.usefulUntil > now())) return Exit.succeed(entry ?? undefined)
      return wait<Entry | undefined>(caller, (resume) => {
        const lookup: Lookup = { rank: caller.rank, heapIndex: -1, key, resume, found: undefined }
        unstarted++
        Fx.offer(queue, lookup)
        return () => (lookup.resume = undefined)
      })
    }
  })

export type LookUp = Fx.SuccessOf<ReturnType<typeof makeCacheDispatcher>>
