/** Admits callers, and knows every one that can still be cancelled. */
import type * as Request from "../../Request.js"
import { CancelledError, LimitError, TimeoutError } from "../../VolleyError.js"
import { Heap } from "../collections/heap.js"
import { MultiMap } from "../collections/multiMap.js"
import type { Timers } from "../concurrency/timers.js"
import * as Fx from "../effect/index.js"
import type { Item } from "../request/item.js"
import type { Plan } from "../request/plan.js"
import { type Caller, makeCaller, NESTED, rankOf } from "./caller.js"
import { abort } from "./cancel.js"
import type { CallerContext } from "./context.js"
import { beginNestedRequest, callbacksOf, endNestedRequest, type RunningCallback } from "./nesting.js"
import type { UserCode } from "./userCode.js"

const SHUT_DOWN = "the queue's scope has closed; run requests inside the effect that the layer is provided to"

export const startDeadline = (caller: Caller, millis: number, timers: Timers): void => {
  if (millis === Infinity) return
  caller.deadline = timers.at(caller.startedAt + millis, () => {
    const reason = `the deadline of ${millis} ms passed; raise it in the retry policy`
    if (caller.aborted === undefined) abort(caller, (facts) => new TimeoutError({ ...facts, reason }))
  })
}

/** Exchanges that hold slots may be waiting for a token, so its requests go first too. */
const blocksSlots = (callback: RunningCallback): boolean => callback.slot !== undefined || callback.fetchesToken

export const makeCallers = (maxPending: number, timers: Timers, userCode: UserCode) => {
  const pending = new Heap<Caller>()
  const byTag = new MultiMap<number, Caller>()
  let lastId = 0
  let isClosed = false

  const inOrder = () => pending.values().sort((a, b) => a.id - b.id)

  /** Gives the number of those that had not ended yet. */
  const cancel = (callers: ReadonlyArray<Caller>, reason: string): number => {
    const live = callers.filter((caller) => caller.aborted === undefined && pending.has(caller))
    for (const caller of live) abort(caller, (facts) => new CancelledError({ ...facts, reason }))
    return live.length
  }

  const remember = (caller: Caller, deadlineMillis: number): void => {
    const { tag } = caller.request
    pending.add(caller)
    if (tag !== undefined) byTag.add(Fx.hashOf(tag), caller)
    caller.nestedIn.forEach(beginNestedRequest)
    startDeadline(caller, deadlineMillis, timers)
  }

  const forget = (caller: Caller): void => {
    const { tag } = caller.request
    timers.cancel(caller.deadline)
    if (!pending.remove(caller)) return
    if (tag !== undefined) byTag.delete(Fx.hashOf(tag), caller)
    caller.nestedIn.forEach(endNestedRequest)
  }

  const joinItem = (caller: Caller, item: Item): void => {
    caller.onEnded = item.admit({
      request: caller.request,
      cancel: (reason) => void cancel([caller], reason),
      heldForMillis: () => caller.heldForMillis?.()
    })
  }

  /** A caller that cannot be admitted is aborted from the start. */
  const admit = ({ item, request, rules, settings, urgency }: Plan, context: CallerContext): Caller => {
    lastId++
    const nestedIn = callbacksOf(userCode.queue, context.enclosing)
    const rank = rankOf(nestedIn.some(blocksSlots) ? NESTED : urgency, lastId)
    const { baseUrl } = settings
    const caller = makeCaller({ id: lastId, request, baseUrl, context, nestedIn, rank, startedAt: timers.now() })

    if (isClosed) {
      abort(caller, (facts) => new CancelledError({ ...facts, reason: SHUT_DOWN }))
    } else if (pending.size >= maxPending) {
      const reason = `${maxPending} requests are already pending; bound your concurrency or raise the maxPending option`
      abort(caller, (facts) => new LimitError({ ...facts, reason, limit: "maxPending", max: maxPending }))
    } else {
      remember(caller, rules.deadlineMillis)
      if (item !== undefined) joinItem(caller, item)
    }
    return caller
  }

  /** For a caller that has ended. A body that is still arriving keeps it open to cancellation. */
  const dismiss = (caller: Caller): void => {
    const { onEnded } = caller
    caller.onEnded = undefined
    onEnded?.()
    if (caller.body === undefined) forget(caller)
    else caller.body.onEnd(() => forget(caller))
  }

  const cancelTag = (tag: unknown): number => {
    const tagged = byTag.get(Fx.hashOf(tag)).filter((caller) => Fx.isSame(caller.request.tag, tag))
    return cancel(tagged, "cancelled by its tag")
  }

  const cancelWhere = (predicate: (request: Request.Any) => boolean): number => {
    const picked = inOrder().filter((caller) => predicate(caller.request))
    return cancel(picked, "cancelled by a filter")
  }

  const close = (): void => {
    isClosed = true
    cancel(inOrder(), SHUT_DOWN)
  }

  return { admit, dismiss, cancel, cancelTag, cancelWhere, close, isClosed: (): boolean => isClosed }
}

export type Callers = ReturnType<typeof makeCallers>
