import * as Effect from "effect/Effect"
import type * as Queue from "effect/Queue"
import type { Entry } from "../cache/store.js"
import { Heap, type Ranked } from "../heap.js"
import type { Shelf } from "../shelf/shelf.js"
import type { Slot } from "../shelf/slot.js"
import type { Call, Place } from "./call.js"

/** What to do with a call once its entry is known. */
export interface Next {
  /** Answers from the cache, if that is possible. */
  serve(call: Call, entry: Entry | undefined): boolean
  fetch(call: Call, entry: Entry | undefined): void
}

const MAX_READS = 32

/** How long one slow read may hold up the misses behind it. */
const PATIENCE_MILLIS = 250

class Ticket implements Ranked, Place {
  heapIndex = -1
  rank: number
  slot: Slot | undefined
  ready = false

  constructor(public call: Call | undefined) {
    this.rank = call?.rank ?? 0
  }

  leave(): void {
    this.call = undefined
  }
}

/**
 * One fiber starts the cache reads, most urgent first. A hit is answered as soon as it is read. Misses go on in the
 * order in which their reads began, so a store that answers out of order cannot reorder requests.
 */
export class CacheDispatcher {
  private readonly waiting = new Heap<Ticket>()
  private readonly line = new Heap<Ticket>()
  private started = 0
  private reads = 0
  private rung = false
  private patience: NodeJS.Timeout | undefined

  /** The dispatcher's fiber. */
  readonly run: Effect.Effect<never>

  constructor(
    private readonly doorbell: Queue.Queue<void>,
    private readonly shelf: Shelf,
    private readonly next: Next
  ) {
    this.run = Effect.forever(Effect.map(doorbell.take, () => this.startReads()))
  }

  submit(call: Call): void {
    const entry = this.peek(call)
    if (entry !== undefined) {
      if (this.next.serve(call, entry ?? undefined)) return
      if (this.waiting.size === 0 && this.line.size === 0) return this.next.fetch(call, entry ?? undefined)
    }
    const ticket = new Ticket(call)
    call.place = ticket
    this.waiting.add(ticket)
    this.ring()
  }

  private peek({ hop }: Call): Entry | null | undefined {
    return hop.usesCache ? this.shelf.peek(hop.key) : null
  }

  private ring(): void {
    if (this.rung || this.waiting.size === 0) return
    this.rung = true
    this.doorbell.unsafeOffer()
  }

  private startReads(): void {
    this.rung = false
    while (this.reads < MAX_READS) {
      const ticket = this.waiting.pop()
      if (ticket === undefined) return
      if (ticket.call !== undefined) this.start(ticket, ticket.call)
    }
  }

  private start(ticket: Ticket, call: Call): void {
    ticket.rank = this.started++
    this.line.add(ticket)
    if (!call.hop.usesCache) return this.found(ticket)
    const slot = (ticket.slot = this.shelf.slots.acquire(call.hop.key))
    const entry = this.peek(call)
    if (entry !== undefined) {
      slot.entry = entry ?? undefined
      return this.found(ticket)
    }
    const cost = slot.onRead === undefined ? 1 : 0
    this.reads += cost
    this.shelf.read(slot, () => {
      this.reads -= cost
      this.found(ticket)
      this.ring()
    })
  }

  private found(ticket: Ticket): void {
    ticket.ready = true
    const overdue = ticket.heapIndex < 0
    if (overdue) this.pass(ticket)
    else if (ticket !== this.line.first) this.tryToServe(ticket)
    this.advance()
  }

  private tryToServe(ticket: Ticket): boolean {
    const { call } = ticket
    if (call === undefined) return true
    call.place = undefined
    if (!this.next.serve(call, ticket.slot?.entry)) {
      call.place = ticket
      return false
    }
    ticket.call = undefined
    return true
  }

  private pass(ticket: Ticket): void {
    const { call, slot } = ticket
    if (call !== undefined && !this.tryToServe(ticket)) {
      call.place = undefined
      this.next.fetch(call, slot?.entry)
    }
    if (slot !== undefined) this.shelf.slots.release(slot)
  }

  private advance(): void {
    let moved = false
    for (let first = this.line.first; first?.ready === true; first = this.line.first) {
      this.line.remove(first)
      this.pass(first)
      moved = true
    }
    if (moved || this.line.size === 0) {
      clearTimeout(this.patience)
      this.patience = undefined
    }
    if (this.line.size === 0) return
    this.patience ??= setTimeout(() => {
      this.patience = undefined
      while (this.line.first?.ready === false) this.line.pop()
      this.advance()
    }, PATIENCE_MILLIS).unref()
  }
}
