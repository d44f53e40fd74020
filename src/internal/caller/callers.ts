/** Admits callers, and knows every one that can still be cancelled. */
import type * as Request from "../../Request.js"
import { CancelledError, LimitError, TimeoutError } from "../../VolleyError.js"
import { Heap } from "../collections/heap.js"
import { MultiMap } from "../collections/multiMap.js"
import * as Fx from "../effect/index.js"
import type { Timers } from "../concurrency/timers.js"
import { abort, type Caller, makeCaller } from "./caller.js"

const SHUT_DOWN = "the queue's scope has closed; run requests inside the effect that the layer is provided to"

export const startDeadline = (caller: Caller, millis: number, timers: Timers): void => {
  if (millis === Infinity) return
  caller.deadline = timers.at(caller.startedAt + millis, () => {
    const reason = `the deadline of ${millis} ms passed; raise it in the retry policy`
    if (caller.aborted === undefined) abort(caller, (facts) => new TimeoutError({ ...facts, reason }))
  })
}

export const makeCallers = (maxPending: number, timers: Timers) => {
  const all = new Heap<Caller>()
  const byTag = new MultiMap<number, Caller>()
  let count = 0
  let closed = false

  const inOrder = () => all.values().sort((a, b) => a.id - b.id)

  const cancel = (callers: ReadonlyArray<Caller>, reason: string): number => {
    const live = callers.filter((caller) => caller.aborted === undefined && all.has(caller))
    for (const caller of live) abort(caller, (facts) => new CancelledError({ ...facts, reason }))
    return live.length
  }

  /** One that cannot be admitted is aborted from the start. */
  const admit = (request: Request.Any, urgency: number, deadlineMillis: number, runtime: Caller["runtime"]): Caller => {
    const caller = makeCaller(++count, request, urgency, timers.now(), runtime)
    if (closed) abort(caller, (facts) => new CancelledError({ ...facts, reason: SHUT_DOWN }))
    else if (all.size >= maxPending) {
      const reason = `${maxPending} requests are already pending; bound your concurrency or raise the maxPending option`
      abort(caller, (facts) => new LimitError({ ...facts, reason, limit: "maxPending", max: maxPending }))
    } else {
      all.add(caller)
      if (request.tag !== undefined) byTag.add(Fx.hashOf(request.tag), caller)
      startDeadline(caller, deadlineMillis, timers)
    }
    return caller
  }

  const forget = (caller: Caller) => {
    timers.cancel(caller.deadline)
    caller.onSentOrEnded?.()
    const { tag } = caller.request
    if (all.remove(caller) && tag !== undefined) byTag.delete(Fx.hashOf(tag), caller)
  }

  return {
    admit,
    /** It has had its ending. A body that is still arriving keeps it open to cancellation. */
    dismiss: (caller: Caller): void => (caller.body ? caller.body.onEnd(() => forget(caller)) : forget(caller)),
    cancel,
    cancelTag: (tag: unknown): number =>
      cancel(
        byTag.get(Fx.hashOf(tag)).filter((caller) => Fx.isSame(caller.request.tag, tag)),
        "cancelled by its tag"
      ),
    cancelWhere: (predicate: (request: Request.Any) => boolean): number =>
      cancel(
        inOrder().filter((caller) => predicate(caller.request)),
        "cancelled by a filter"
      ),
    isClosed: (): boolean => closed,
    close: (): void => {
      closed = true
      cancel(inOrder(), SHUT_DOWN)
    }
  }
}

export type Callers = ReturnType<typeof makeCallers>
