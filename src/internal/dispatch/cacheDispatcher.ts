/**
 * The cache dispatcher: one fiber that takes lookups from a Queue and starts their reads, most urgent first.
 *
 * A likely hit goes on as soon as it is read. Misses go on in the order in which their reads began, so that a store
 * which answers out of order cannot reorder requests.
 */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Queue from "effect/Queue"
import type * as Scope from "effect/Scope"
import type { VolleyError } from "../../VolleyError.js"
import type { GuardedCache } from "../cache/guardedCache.js"
import type { Entry, Key } from "../cache/store.js"
import type { Caller } from "../caller/caller.js"
import { wait } from "../caller/cancel.js"
import { Heap, type Ranked } from "../collections/heap.js"
import * as Fx from "../effect/index.js"

const MAX_READS = 32

/** How long one slow read may hold up the misses behind it, in real time. */
const MAX_HOLD_UP_MILLIS = 250

interface Lookup extends Ranked {
  /** Undefined for a request that only keeps its place in line. */
  readonly key: Key | undefined
  /** Undefined once its caller has gone on, or left. */
  resume: ((entry: Exit.Exit<Entry | undefined>) => void) | undefined
  found: Exit.Exit<Entry | undefined> | undefined
}

/** Gives a key's entry. */
export type LookUp = (caller: Caller, key: Key | undefined) => Effect.Effect<Entry | undefined, VolleyError>

const letThrough = (lookup: Lookup): void => {
  const { found, resume } = lookup
  lookup.resume = undefined
  if (found !== undefined) resume?.(found)
}

/** The lookups whose reads have begun, which are let through in that order. */
const makeLine = () => {
  const line = new Heap<Lookup>()
  let entered = 0
  let holdUpTimer: NodeJS.Timeout | undefined

  const skipSlowReads = (): void => {
    holdUpTimer = undefined
    while (line.size > 0 && line.first?.found === undefined) line.pop()
    advance()
  }

  const advance = (): void => {
    for (let first = line.first; first?.found !== undefined; first = line.first) {
      line.remove(first)
      letThrough(first)
      clearTimeout(holdUpTimer)
      holdUpTimer = undefined
    }
    if (line.size > 0) holdUpTimer ??= setTimeout(skipSlowReads, MAX_HOLD_UP_MILLIS).unref()
  }

  const enter = (lookup: Lookup): void => {
    lookup.rank = entered++
    line.add(lookup)
  }

  return { enter, advance, has: (lookup: Lookup) => line.has(lookup), isEmpty: () => line.size === 0 }
}

export const makeCacheDispatcher = (
  cache: GuardedCache,
  wallTime: () => number
): Effect.Effect<LookUp, never, Scope.Scope> =>
  Effect.gen(function* () {
    const lookups = yield* Fx.makeQueue<Lookup>()
    const byUrgency = new Heap<Lookup>()
    const line = makeLine()
    let unstarted = 0
    let reading = 0
    let isStartingReads = false

    const isLikelyHit = (entry: Entry | null | undefined) => entry && entry.usefulUntil > wallTime()

    const finishRead = (lookup: Lookup, entry: Entry | null | undefined): void => {
      reading--
      lookup.found = Exit.succeed(entry ?? undefined)
      if (!line.has(lookup) || isLikelyHit(entry)) letThrough(lookup)
      line.advance()
      startReads()
    }

    const startRead = (lookup: Lookup): void => {
      const { key } = lookup
      unstarted--
      reading++
      line.enter(lookup)
      if (key === undefined || lookup.resume === undefined) return finishRead(lookup, undefined)
      const peeked = cache.peek(key)
      if (peeked !== undefined) return finishRead(lookup, peeked)
      cache.read(key, (entry) => finishRead(lookup, entry))
    }

    const startReads = (): void => {
      // A read that finishes at once comes back here.
      if (isStartingReads) return
      isStartingReads = true
      for (let next = byUrgency.first; next !== undefined && reading < MAX_READS; next = byUrgency.first) {
        byUrgency.remove(next)
        startRead(next)
      }
      isStartingReads = false
    }

    const dispatcher = Fx.forever(
      Effect.map(Queue.takeBetween(lookups, 1, Infinity), (taken) => {
        for (const lookup of taken) byUrgency.add(lookup)
        startReads()
      })
    )
    yield* Effect.forkScoped(Effect.interruptible(dispatcher))

    return (caller, key) => {
      // What the store can `peek` needs no lookup, unless it is a miss that would overtake others.
      const peeked = key === undefined ? null : cache.peek(key)
      const isNext = peeked !== undefined && unstarted === 0 && line.isEmpty()
      if (isNext || isLikelyHit(peeked)) return Exit.succeed(peeked ?? undefined)

      return wait<Entry | undefined>(caller, (resume) => {
        const lookup: Lookup = { rank: caller.rank, heapIndex: -1, key, resume, found: undefined }
        unstarted++
        Fx.offer(lookups, lookup)
        return () => {
          lookup.resume = undefined
        }
      })
    }
  })
