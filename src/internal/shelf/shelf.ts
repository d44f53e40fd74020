import * as Effect from "effect/Effect"
import type * as Fiber from "effect/Fiber"
import * as Option from "effect/Option"
import type { CacheError, Entry, Key, Selection, Service } from "../cache/store.js"
import { Instant } from "../eager.js"
import type { Fields, StoredResponse } from "../http/message.js"
import { matchesVariant } from "../http/vary.js"
import { type Fork, stop } from "../runtime/fork.js"
import type { Timers } from "../runtime/timers.js"
import type { Work } from "../runtime/work.js"
import { Guard } from "./guard.js"
import { Invalidations, softened } from "./invalidations.js"
import { type Claim, type Slot, Slots } from "./slot.js"

const MAX_READ_MILLIS = 5000
const MAX_WRITES_BEHIND = 256

/**
 * The Cache as the queue sees it. It never fails, and a change shows at once and in the order in which it was made,
 * however slow the store is to follow.
 */
export class Shelf {
  readonly slots = new Slots()
  private readonly guard: Guard
  private readonly invalidations: Invalidations
  private peekedKey: Key | undefined
  private peeked: Entry | null | undefined
  private claimed = 0
  private writesBehind = 0

  constructor(
    private readonly cache: Service,
    private readonly work: Work,
    timers: Timers,
    private readonly fork: Fork
  ) {
    this.guard = new Guard(timers)
    this.invalidations = new Invalidations(cache, this.guard, work, timers, fork)
  }

  /** A key's entry, null for none, or undefined if only `read` can tell. */
  peek(key: Key): Entry | null | undefined {
    // A call that the fast path could not answer asks again straight away.
    const isRepeat = key === this.peekedKey
    this.peekedKey = isRepeat ? undefined : key
    return isRepeat ? this.peeked : (this.peeked = this.look(key))
  }

  /** Brings a slot up to date. Those who ask during a read share it. */
  read(slot: Slot, done: () => void): void {
    if (slot.onFlushed !== undefined) return done()
    if (slot.onRead !== undefined) return void slot.onRead.push(done)
    const readers = (slot.onRead = [done])
    const { changes, key } = slot
    const view = this.invalidations.view(key)
    const fiber = this.fork(this.guard.attempt(() => this.cache.get(key)))
    const finish = (entry: Entry | undefined) => {
      if (slot.onRead !== readers) return
      clearTimeout(patience)
      slot.onRead = undefined
      if (slot.changes === changes) slot.entry = view === undefined ? entry : view(entry)
      for (const reader of readers) reader()
    }
    const patience = setTimeout(() => {
      this.fork(this.guard.warn(`a read took more than ${MAX_READ_MILLIS} ms`))
      stop(fiber)
      finish(undefined)
    }, MAX_READ_MILLIS)
    fiber.addObserver((exit) =>
      finish(exit._tag === "Success" ? Option.getOrUndefined(Option.flatten(exit.value)) : undefined)
    )
  }

  /** Waits while another process fetches the key. Gives what releases the lease, or undefined if there are none. */
  lease(key: Key): Effect.Effect<() => void> | undefined {
    const { lease } = this.cache
    if (lease === undefined) return undefined
    return Effect.map(
      this.guard.attempt(() => lease(key)),
      (taken) => () => {
        if (Option.isNone(taken)) return
        this.work.begin()
        this.fork(this.guard.attempt(() => taken.value)).addObserver(() => this.work.end())
      }
    )
  }

  claim(slot: Slot, headers: Fields): Claim {
    const claim = { slot, order: this.claimed++, headers, outdated: false }
    slot.users++
    slot.claims.push(claim)
    return claim
  }

  unclaim(claim: Claim): void {
    const { slot } = claim
    slot.claims.splice(slot.claims.indexOf(claim), 1)
    this.slots.release(slot)
  }

  /** Stores what an attempt brought, unless something newer has happened since it set out. */
  store(claim: Claim, entry: Entry | undefined, brought: StoredResponse): void {
    if (claim.outdated) return
    for (const other of claim.slot.claims) {
      other.outdated ||= other.order < claim.order && matchesVariant(brought, other.headers)
    }
    this.put(claim.slot, entry)
  }

  drop(key: Key): void {
    const slot = this.slots.acquire(key)
    this.put(slot, undefined)
    this.slots.release(slot)
  }

  /** Takes effect now. The fiber ends when the store has followed. */
  invalidate(selection: Selection, soft = false): Fiber.RuntimeFiber<void> {
    const slots = this.outdate(selection)
    for (const slot of slots) {
      slot.entry = soft ? slot.entry && softened(slot.entry) : undefined
      slot.changes++
      slot.dirty &&= soft
    }
    const writes = slots.flatMap((slot) => slot.write ?? [])
    return this.invalidations.start(selection, soft, writes)
  }

  /** Keeps the responses now on their way from being stored or joined. */
  outdate(selection: Selection): Array<Slot> {
    this.peekedKey = undefined
    const slots = this.slots.covered(selection)
    for (const slot of slots) for (const claim of slot.claims) claim.outdated = true
    return slots
  }

  whenFlushed(slot: Slot, done: () => void): void {
    if (slot.onFlushed === undefined) done()
    else slot.onFlushed.push(done)
  }

  /** Holds a dispatcher back while the store is far behind, so that unwritten responses cannot pile up. */
  backPressure(slot: Slot): Effect.Effect<void> {
    if (this.writesBehind < MAX_WRITES_BEHIND) return Effect.void
    return Effect.async((resume) => this.whenFlushed(slot, () => resume(Effect.void)))
  }

  private look(key: Key): Entry | null | undefined {
    const slot = this.slots.find(key)
    if (slot?.onFlushed !== undefined) return slot.entry ?? null
    try {
      const found = this.cache.peek?.(key)
      if (found === undefined) return undefined
      if (found._tag === "None") return null
      const view = this.invalidations.view(key)
      return view === undefined ? found.value : (view(found.value) ?? null)
    } catch (error) {
      this.fork(this.guard.warn(error))
      return null
    }
  }

  private put(slot: Slot, entry: Entry | undefined): void {
    this.peekedKey = undefined
    slot.entry = entry
    slot.changes++
    slot.dirty = true
    if (slot.onFlushed !== undefined) return
    slot.onFlushed = []
    slot.users++
    this.writesBehind++
    this.work.begin()
    this.flush(slot)
  }

  /** One write at a time for each key, and always of the latest entry. */
  private flush(slot: Slot): void {
    slot.write = undefined
    if (!slot.dirty) return this.flushed(slot)
    const blocker = this.invalidations.blocker(slot.key)
    if (blocker !== undefined) return blocker.addObserver(() => this.flush(slot))
    slot.dirty = false
    const write = this.writeOf(slot)
    if (write instanceof Instant) {
      write.run()
      return this.flushed(slot)
    }
    slot.write = this.fork(this.guard.attempt(() => write))
    slot.write.addObserver(() => this.flush(slot))
  }

  private writeOf({ entry, key }: Slot): Effect.Effect<void, CacheError> {
    try {
      return entry === undefined ? this.cache.remove({ _tag: "Key", key }) : this.cache.set(key, entry)
    } catch (defect) {
      return Effect.die(defect)
    }
  }

  private flushed(slot: Slot): void {
    const waiting = slot.onFlushed ?? []
    slot.onFlushed = undefined
    this.writesBehind--
    for (const done of waiting) done()
    this.slots.release(slot)
    this.work.end()
  }
}
