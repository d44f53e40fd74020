/** The changes that a store has yet to carry out. Those of one name run in the order in which they were made. */
import * as Effect from "effect/Effect"
import { MultiMap } from "../collections/multiMap.js"
import * as Fx from "../effect/index.js"
import { type Fork } from "../concurrency/fork.js"
import { endOf, makeCompletion, type Completion } from "../concurrency/completion.js"
import type { Work } from "../concurrency/work.js"
import type { Ending } from "./guard.js"
import { covers, type Entry, everything, type Key, nameOf, type Selection } from "./store.js"

export interface Change {
  readonly selection: Selection
  /** What it makes of an entry. */
  readonly apply: (entry: Entry | undefined) => Entry | undefined
  /** Set if it stores a response, rather than taking something away. */
  readonly stores?: Entry | undefined
}

interface Pending extends Change {
  readonly order: number
  readonly completion: Completion
}

/** Past this, the changes that failed are taken to cover everything. */
const MAX_FAILED = 64

export const removal = (selection: Selection): Change => ({ selection, apply: () => undefined })

export const applyAll = (changes: ReadonlyArray<Change>, entry: Entry | undefined): Entry | undefined =>
  changes.reduce((result, change) => change.apply(result), entry)

/** A change that the store did not make still holds here, for the entries that it was meant for. */
const upTo = (until: number, { apply, selection }: Change): Change => ({
  selection,
  apply: (entry) => (entry !== undefined && entry.asOf <= until ? apply(entry) : entry)
})

const endOfAll = (changes: ReadonlyArray<Pending>) => endOf(changes.map((it) => it.completion))

const none: ReadonlyArray<Change> = []

export const makeChanges = (fork: Fork, work: Work, wallTime: () => number) => {
  const byName = new MultiMap<string, Pending>()
  const byPrefix = new Set<Pending>()
  const latest = new Map<string, Pending>()
  let failed: Array<Change> = []
  let made = 0
  /** It is ahead of the wall clock if that has been set back. */
  let latestAsOf = -Infinity

  const prefixesOf = (name: string) => [...byPrefix].filter((it) => covers(it.selection, { name, partition: "" }))

  const predecessorsOf = (selection: Selection): Array<Pending> => {
    if (selection._tag === "Prefix") {
      return [...latest].flatMap(([name, it]) => (name.startsWith(selection.prefix) ? [it] : []))
    }
    const last = latest.get(nameOf(selection))
    const prefixes = byPrefix.size === 0 ? [] : prefixesOf(nameOf(selection))
    return last === undefined ? prefixes : [last, ...prefixes]
  }

  const finish = (change: Pending, ending: Ending<unknown>) => {
    const { selection, stores } = change
    // A write that hung may yet land, and after whatever was to remove it.
    if (stores !== undefined && ending === "hung") giveUp(removal(selection))
    else if (stores === undefined && typeof ending === "string") giveUp(change)
    if (selection._tag === "Prefix") {
      byPrefix.delete(change)
      return
    }
    byName.delete(nameOf(selection), change)
    if (latest.get(nameOf(selection)) === change) latest.delete(nameOf(selection))
  }

  const giveUp = (change: Change): void => {
    const until = Math.max(wallTime(), latestAsOf)
    failed = failed.length < MAX_FAILED ? [...failed, upTo(until, change)] : [upTo(until, removal(everything))]
  }

  /** It is over when the store has followed, or has failed to. */
  const submit = (
    { apply, selection, stores }: Change,
    carryOut: (done: (ending: Ending<unknown>) => void) => void
  ): Completion => {
    const completion = makeCompletion()
    const change: Pending = { selection, apply, stores, order: made, completion }
    made++
    latestAsOf = Math.max(latestAsOf, stores?.asOf ?? -Infinity)
    const before = predecessorsOf(selection)
    if (selection._tag === "Prefix") byPrefix.add(change)
    else {
      byName.add(nameOf(selection), change)
      latest.set(nameOf(selection), change)
    }
    work.begin()
    completion.onEnd(work.end)
    const start = () =>
      carryOut((ending) => {
        finish(change, ending)
        completion.end()
      })
    if (before.length === 0) start()
    // The yield keeps a long line of them off the call stack.
    else fork(Effect.map(Effect.andThen(endOfAll(before), Fx.yieldNow), start))
    return completion
  }

  /** What to apply to the store's entry, oldest first, to see it as it should be. */
  const covering = (key: Key): ReadonlyArray<Change> => {
    if (byPrefix.size === 0 && failed.length === 0 && !latest.has(key.name)) return none
    const pending = [...byName.get(key.name), ...byPrefix].sort((a, b) => a.order - b.order)
    return [...failed, ...pending].filter((it) => covers(it.selection, key))
  }

  return {
    submit,
    giveUp,
    covering,
    settled: Effect.suspend(() => endOfAll([...latest.values(), ...byPrefix])),
    isPending: (key: Key): boolean => byPrefix.size > 0 || latest.has(key.name),
    lastOf: (key: Key): Completion | undefined => latest.get(key.name)?.completion,
    pendingKeys: (): Array<Key> =>
      byName.values().flatMap(({ selection }) => (selection._tag === "Key" ? [selection.key] : []))
  }
}
