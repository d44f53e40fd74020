/** Volley's listener style: each outcome is posted to the Delivery. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type * as Request from "../../Request.js"
import { NetworkError, ParseError, type VolleyError } from "../../VolleyError.js"
import { type Answer, toRawResponse, toResponse } from "../description/answer.js"
import { knownNames } from "../description/unknownOptions.js"
import * as Fx from "../effect/index.js"
import type { Core } from "../pipeline.js"
import type { Caller } from "../caller/caller.js"
import { deliver, insideListener, runDelivery } from "../caller/delivery.js"
import type { Hop } from "../request/hop.js"
import { isDone } from "../effect/eager.js"
import { nextValue } from "./follow.js"
import { admit, dismiss, prepare } from "./run.js"
import type { Handle, Listeners } from "./types.js"

interface Added<A, E, R, R2> {
  readonly core: Core
  readonly request: Request.Request<A, E, R>
  readonly listeners: Listeners<A, E, R2>
  readonly runtime: Fx.Environment<R | R2>
}

const known = knownNames<Listeners<never, never>>("the listeners", { onResponse: 1, onError: 1 })

/** A listener has no channel for defects, but is owed an ending all the same. */
const asError = <E>(cause: Cause.Cause<E | VolleyError>, request: Request.Any, answer?: Answer): E | VolleyError => {
  const error = Fx.failureOf(cause)
  if (error !== undefined) return error
  const facts = { request, reason: "a defect ended it; see this error's cause", cause: Cause.squash(cause) }
  return answer === undefined ? new NetworkError(facts) : new ParseError({ ...facts, response: toRawResponse(answer) })
}

const notify = <A, E, R, R2>(
  { core, runtime }: Added<A, E, R, R2>,
  listener: () => Effect.Effect<unknown, unknown, R2> | void
): Effect.Effect<void> => {
  const run = Effect.suspend(() => {
    const result = listener()
    if (!Effect.isEffect(result)) return Effect.void
    return Fx.locally(Effect.provide(Effect.orDie(Effect.asVoid(result)), Fx.contextOf(runtime)), insideListener, true)
  })
  return deliver(core.delivery, runDelivery(run))
}

const fail = <A, E, R, R2>(added: Added<A, E, R, R2>, cause: Cause.Cause<E | VolleyError>, answer?: Answer) => {
  const error = asError(cause, added.request, answer)
  const { onError } = added.listeners
  return notify(added, () =>
    onError ? onError(error) : Effect.logError("A request with no onError listener failed", Cause.fail(error))
  )
}

const listen = <A, E, R, R2>(
  added: Added<A, E, R, R2>,
  hop: Hop,
  caller: Caller,
  shown?: Answer
): Effect.Effect<void, E | VolleyError, R> =>
  Effect.flatMap(nextValue(added.core, added.request, hop, caller, shown), (parsed) => {
    if (parsed === undefined) return Effect.void
    const isLast = parsed.answer.refreshes === undefined
    let isHeard = false
    const heard = notify(added, () => {
      // Cancelled while the delivery waited its turn.
      if (caller.aborted !== undefined) return
      isHeard = true
      if (isLast) added.core.callers.dismiss(caller)
      return added.listeners.onResponse?.(toResponse(parsed.value, parsed.answer))
    })
    return Effect.flatMap(heard, () => (isHeard && isLast ? Effect.void : listen(added, hop, caller, parsed.answer)))
  })

const serve = <A, E, R, R2>(added: Added<A, E, R, R2>, hop: Hop, caller: Caller) =>
  Effect.flatMap(Effect.exit(listen(added, hop, caller)), (exit) =>
    Effect.andThen(
      dismiss(added.core, caller, exit),
      Exit.isSuccess(exit) ? Effect.void : fail(added, exit.cause, caller.answer)
    )
  )

/** A moment later, so that no listener runs before `add` has returned. It ends one piece of the queue's work. */
const detach = <A, E, R, R2>({ core, runtime }: Added<A, E, R, R2>, run: () => Effect.Effect<void, never, R>) =>
  queueMicrotask(() => Fx.forkIn(runtime, Effect.interruptible(run())).addObserver(core.work.end))

/** Only a request that is sure to need the network may be held back. With a token or a jar, its key is not known yet. */
const begin = <A, E, R, R2>(added: Added<A, E, R, R2>, hop: Hop, caller: Caller): void => {
  const { core } = added
  const { auth, cookies } = core.settings
  const member = { caller, hop, start: () => detach(added, () => serve(added, hop, caller)) }
  const isOffline = hop.mode === "only-if-cached" || hop.directives.onlyIfCached
  if (isOffline || !core.heldRequests.isCrowded(hop)) return core.heldRequests.enter(member, false)
  if (!hop.usesCache) return core.heldRequests.enter(member, true)
  if (cookies !== undefined || auth?.origins.has(hop.origin)) return core.heldRequests.enter(member, false)
  const enter = (found: Exit.Exit<unknown, unknown>) =>
    core.heldRequests.enter(member, Exit.isSuccess(found) && found.value === undefined)
  const lookup = core.lookUp(caller, hop.key)
  if (isDone(lookup)) enter(lookup)
  else core.fork(lookup).addObserver(enter)
}

export const add = <A, E, R, R2>(
  core: Core,
  request: Request.Request<A, E, R>,
  listeners: Listeners<A, E, R2>
): Effect.Effect<Handle, never, R | R2> =>
  Effect.flatMap(Fx.environment<R | R2>(), (runtime) => {
    const added = { core, request, listeners, runtime }
    // An instance of the user's own class may have any fields.
    if (Object.getPrototypeOf(listeners) === Object.prototype) known.note(listeners)
    const hop = prepare(core, request, "whole", true)
    if (Exit.isFailure(hop)) {
      core.work.begin()
      detach(added, () => fail(added, hop.cause))
      return Effect.succeed({ cancel: Effect.void })
    }
    const admitted = Fx.withFiber<Caller>((fiber) => admit(core, hop.value, fiber))
    const start = Effect.map(admitted, (caller): Handle => {
      core.work.begin()
      begin(added, hop.value, caller)
      return { cancel: Effect.sync(() => void core.callers.cancel([caller], "cancelled through its handle")) }
    })
    return Effect.uninterruptible(start)
  })
