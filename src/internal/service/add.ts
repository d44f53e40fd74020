/** Volley's listener style: each outcome is posted to the Delivery. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type * as Request from "../../Request.js"
import type { VolleyError } from "../../VolleyError.js"
import type { Caller } from "../caller/caller.js"
import { type CallerContext, captureContext, forkAs, unawaited } from "../caller/context.js"
import { deliver, runDelivery } from "../caller/delivery.js"
import { needingNothing } from "../caller/userCode.js"
import { type Answer, toResponse } from "../description/answer.js"
import { knownNames } from "../description/unknownOptions.js"
import type { Guest } from "../dispatch/waitingRoom.js"
import { isDone } from "../effect/eager.js"
import * as Fx from "../effect/index.js"
import type { Core } from "../pipeline.js"
import { keyOf } from "../rateLimit/key.js"
import type { Hop } from "../request/hop.js"
import { describeError, errorOf } from "./defects.js"
import { nextValue } from "./follow.js"
import { admit, dismiss, prepare } from "./run.js"
import type { Handle, Listeners } from "./types.js"

interface Added<A, E, R, R2> {
  readonly core: Core
  readonly request: Request.Request<A, E, R>
  readonly listeners: Listeners<A, E, R2>
  readonly context: CallerContext
}

const known = knownNames<Listeners<never, never>>("the listeners", { onResponse: 1, onError: 1 })

/** Posts a listener to the Delivery, and waits until it has run. */
const notify = <A, E, R, R2>({ context, core }: Added<A, E, R, R2>, listener: () => unknown): Effect.Effect<void> =>
  deliver(core.delivery, runDelivery(Effect.orDie(core.userCode.notify(context, listener))))

const fail = <A, E, R, R2>(added: Added<A, E, R, R2>, cause: Cause.Cause<E | VolleyError>, answer?: Answer) => {
  const failed = { request: added.request, baseUrl: added.core.settings.baseUrl }
  const error = errorOf(cause, failed, answer)
  const { onError } = added.listeners
  const log = () =>
    Effect.logError(`A request with no onError listener failed: ${describeError(error, failed)}`, Cause.fail(error))
  return notify(added, () => (onError ? onError(error) : log()))
}

/** Gives `onResponse` the value that comes after `shown`, and then the refreshed one if there is one. */
const listen = <A, E, R, R2>(
  added: Added<A, E, R, R2>,
  hop: Hop,
  caller: Caller,
  shown?: Answer
): Effect.Effect<void, E | VolleyError, R> =>
  Effect.gen(function* () {
    const parsed = yield* nextValue(added.core, added.request, hop, caller, shown)
    if (parsed === undefined) return

    let isLast = false
    yield* notify(added, () => {
      // It was cancelled while the delivery waited its turn, and the next round fails with that.
      if (caller.aborted !== undefined) return
      isLast = parsed.answer.refreshes === undefined
      if (isLast) added.core.callers.dismiss(caller)
      return added.listeners.onResponse?.(toResponse(parsed.value, parsed.answer))
    })
    if (!isLast) yield* listen(added, hop, caller, parsed.answer)
  })

const serve = <A, E, R, R2>(added: Added<A, E, R, R2>, hop: Hop, caller: Caller) =>
  Effect.gen(function* () {
    const exit = yield* Effect.exit(listen(added, hop, caller))
    yield* dismiss(added.core, caller, exit)
    if (Exit.isFailure(exit)) yield* fail(added, exit.cause, caller.answer)
  })

/** Forks a moment later, so that no listener runs before `add` has returned. It ends one piece of the queue's work. */
const forkSoon = <A, E, R, R2>({ context, core }: Added<A, E, R, R2>, run: () => Effect.Effect<void, never, R>) =>
  queueMicrotask(() => forkAs(context, needingNothing(run())).addObserver(core.work.end))

/** An added request in the waiting room. */
const guestOf = <A, E, R, R2>(added: Added<A, E, R, R2>, hop: Hop, caller: Caller): Guest => {
  const guest: Guest = {
    key: keyOf(hop),
    urgency: hop.plan.urgency,
    resource: hop.merges ? hop.key.partition + hop.href : undefined,
    start: (wasQueued) => {
      if (wasQueued) added.core.addedRequests.onDequeued(caller)
      added.core.addedRequests.onStarted(guest, caller)
      forkSoon(added, () => serve(added, hop, caller))
    },
    line: undefined
  }
  return guest
}

/** Only a request that is sure to need the network may be queued. With a token or a jar, its cache key is not known yet. */
const startOrQueue = <A, E, R, R2>(added: Added<A, E, R, R2>, hop: Hop, caller: Caller): void => {
  const { addedRequests, fork, lookUp, settings } = added.core
  const guest = guestOf(added, hop, caller)
  const isOffline = hop.mode === "only-if-cached" || hop.directives.onlyIfCached
  if (isOffline || !addedRequests.isCrowded(guest)) return addedRequests.enter(guest, caller, false)
  if (!hop.usesCache) return addedRequests.enter(guest, caller, true)
  if (
    settings.cookies !== undefined ||
    settings.callerHeaders !== undefined ||
    settings.auth?.origins.has(hop.origin)
  ) {
    return addedRequests.enter(guest, caller, false)
  }

  const queueIfMiss = (found: Exit.Exit<unknown, unknown>) =>
    addedRequests.enter(guest, caller, Exit.isSuccess(found) && found.value === undefined)
  const lookup = lookUp(caller, hop.key)
  if (isDone(lookup)) queueIfMiss(lookup)
  else fork(lookup).addObserver(queueIfMiss)
}

export const add = <A, E, R, R2>(
  core: Core,
  request: Request.Request<A, E, R>,
  listeners: Listeners<A, E, R2>
): Effect.Effect<Handle, never, R | R2> =>
  Fx.withFiber((fiber) => {
    // One fiber may add a hundred thousand requests, and sharing saves an eighth of the memory for each.
    const context = unawaited(captureContext(fiber, Fx.sharedEnvironmentOf(fiber)))
    const added = { core, request, listeners, context }
    // An instance of the user's own class may have any fields.
    if (Object.getPrototypeOf(listeners) === Object.prototype) known.note(listeners)

    const hop = prepare(core, request, fiber, "whole", true)
    if (Exit.isFailure(hop)) {
      core.work.begin()
      forkSoon(added, () => fail(added, hop.cause))
      return Effect.succeed({ cancel: Effect.void })
    }

    const start = (caller: Caller): Handle => {
      core.work.begin()
      startOrQueue(added, hop.value, caller)
      return { cancel: Effect.asVoid(Effect.sync(() => core.callers.cancel([caller], "cancelled through its handle"))) }
    }
    const admitted = Effect.suspend(() => admit(core, hop.value, fiber, context))
    return Effect.uninterruptible(Effect.map(admitted, start))
  })
