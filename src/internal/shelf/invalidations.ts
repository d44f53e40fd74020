import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Option from "effect/Option"
import { covers, type Entry, everything, type Key, type Selection, type Service } from "../cache/store.js"
import type { Fork } from "../runtime/fork.js"
import type { Timers } from "../runtime/timers.js"
import type { Work } from "../runtime/work.js"
import type { Guard } from "./guard.js"

interface Invalidation {
  readonly selection: Selection
  /** It marks entries as stale instead of removing them. */
  readonly soft: boolean
  /** It applies to entries up to this time. */
  until: number
  fiber: Fiber.RuntimeFiber<void> | undefined
}

const MAX_FAILED = 64

export const softened = (entry: Entry): Entry => ({
  ...entry,
  responses: entry.responses.map((it) => ({ ...it, invalidated: true }))
})

/** Carries invalidations out on a store, and hides what they cover until that is done, or for good if it fails. */
export class Invalidations {
  private pending: ReadonlyArray<Invalidation> = []

  constructor(
    private readonly cache: Service,
    private readonly guard: Guard,
    private readonly work: Work,
    private readonly timers: Timers,
    private readonly fork: Fork
  ) {}

  /** A view of the store as it will be once the invalidations known at this moment are through. */
  view(key: Key): ((entry: Entry | undefined) => Entry | undefined) | undefined {
    if (this.pending.length === 0) return undefined
    const covering = this.pending.filter((it) => covers(it.selection, key))
    return (entry) => {
      const applying = covering.filter((it) => entry !== undefined && entry.asOf <= it.until)
      if (entry === undefined || applying.length === 0) return entry
      return applying.every((it) => it.soft) ? softened(entry) : undefined
    }
  }

  /** The invalidation that a write of this key has to wait for. */
  blocker(key: Key): Fiber.RuntimeFiber<void> | undefined {
    return this.pending.find((it) => it.fiber !== undefined && covers(it.selection, key))?.fiber
  }

  start(selection: Selection, soft: boolean, writes: Array<Fiber.RuntimeFiber<unknown>>): Fiber.RuntimeFiber<void> {
    // A soft one reads and writes back, so beside another it could bring a removed entry to life.
    const rivals = this.pending.flatMap((it) => (it.fiber !== undefined && (soft || it.soft) ? [it.fiber] : []))
    const invalidation: Invalidation = { selection, soft, until: Infinity, fiber: undefined }
    this.pending = [...this.pending, invalidation]
    this.work.begin()
    const fiber = this.fork(
      Effect.forEach([...writes, ...rivals], Fiber.await, { discard: true }).pipe(
        Effect.zipRight(this.guard.attempt(() => (soft ? this.soften(selection) : this.cache.remove(selection)))),
        Effect.map((done) => this.finish(invalidation, Option.isSome(done)))
      )
    )
    if (fiber.unsafePoll() === null) invalidation.fiber = fiber
    return fiber
  }

  private soften(selection: Selection) {
    const { cache } = this
    if (selection._tag !== "Name") return cache.remove(selection)
    return Effect.flatMap(
      cache.keys(selection.name),
      Effect.forEach((key) =>
        Effect.flatMap(cache.get(key), (found) =>
          Option.isSome(found) ? cache.set(key, softened(found.value)) : Effect.void
        )
      )
    )
  }

  private finish(invalidation: Invalidation, succeeded: boolean): void {
    invalidation.fiber = undefined
    if (succeeded) this.pending = this.pending.filter((it) => it !== invalidation)
    else invalidation.until = this.timers.now()
    if (!succeeded && this.pending.filter((it) => it.until < Infinity).length > MAX_FAILED) {
      const all = { selection: everything, soft: false, until: invalidation.until, fiber: undefined }
      this.pending = [all, ...this.pending.filter((it) => it.until === Infinity)]
    }
    this.work.end()
  }
}
