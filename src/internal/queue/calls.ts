import * as Equal from "effect/Equal"
import * as Hash from "effect/Hash"
import type * as Request from "../../Request.js"
import { CancelledError, LimitError } from "../../VolleyError.js"
import { MultiMap } from "../multiMap.js"
import type { Hop } from "../request/hop.js"
import type { Timers } from "../runtime/timers.js"
import type { Work } from "../runtime/work.js"
import { Call } from "./call.js"

const SHUT_DOWN = "the queue's scope has closed; run requests inside the effect that the layer is provided to"

/** Admits calls, and knows every one that can still be cancelled. */
export class Calls {
  private readonly all = new Set<Call>()
  private readonly byTag = new MultiMap<number, Call>()
  private count = 0
  closing = false

  constructor(
    private readonly maxPending: number,
    private readonly work: Work,
    private readonly timers: Timers
  ) {}

  admit(hop: Hop, follows: boolean): Call {
    const call = new Call(++this.count, hop, this.timers.now(), follows)
    const { request } = call
    this.work.begin()
    if (this.closing) call.abort(new CancelledError({ request, reason: SHUT_DOWN }), false)
    else if (this.all.size >= this.maxPending) {
      const reason = `${this.maxPending} requests are already pending; bound your concurrency or raise the maxPending option`
      call.abort(new LimitError({ request, reason, limit: "maxPending", max: this.maxPending }), false)
    } else {
      this.all.add(call)
      if (request.tag !== undefined) this.byTag.add(Hash.hash(request.tag), call)
    }
    return call
  }

  /** The call no longer keeps the queue from being idle. */
  rest(call: Call): void {
    if (!call.busy) return
    call.busy = false
    this.work.end()
  }

  /** Its caller has had its ending. A body that is still arriving keeps the call open to cancellation. */
  close(call: Call): void {
    call.closed = true
    call.leave(true)
    if (call.body === undefined) this.forget(call)
    this.rest(call)
  }

  bodyEnded(call: Call): void {
    call.body = undefined
    if (call.closed) this.forget(call)
  }

  cancel(calls: ReadonlyArray<Call>, reason: string, keepRefreshing = false): number {
    const live = calls.filter((call) => call.aborted === undefined && this.all.has(call))
    for (const call of live) call.abort(new CancelledError({ ...call.facts, reason }), keepRefreshing)
    return live.length
  }

  cancelTag(tag: unknown): number {
    const tagged = this.byTag.get(Hash.hash(tag)).filter((call) => Equal.equals(call.request.tag, tag))
    return this.cancel(tagged, "cancelled by its tag")
  }

  cancelWhere(predicate: (request: Request.Any) => boolean): number {
    const matching = [...this.all].filter((call) => predicate(call.request))
    return this.cancel(matching, "cancelled by a filter")
  }

  shutDown(): void {
    this.closing = true
    this.cancel([...this.all], SHUT_DOWN, true)
  }

  private forget(call: Call): void {
    this.timers.cancel(call.deadline)
    const { tag } = call.request
    if (this.all.delete(call) && tag !== undefined) this.byTag.delete(Hash.hash(tag), call)
  }
}
