import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type * as Request from "../../Request.js"
import type { Handle, Listeners } from "../../RequestQueue.js"
import { NetworkError, ParseError, type VolleyError } from "../../VolleyError.js"
import { type Answer, toRawResponse, toResponse } from "../answer.js"
import { deliver, insideListener, runDelivery } from "../delivery.js"
import type { Call } from "../queue/call.js"
import { Hop } from "../request/hop.js"
import type { Desk } from "./desk.js"

/** A listener has no channel for defects, but is owed an ending all the same. */
const asError = <E>(cause: Cause.Cause<E | VolleyError>, request: Request.Any, answer?: Answer): E | VolleyError => {
  const [error] = Cause.failures(cause)
  if (Cause.isFailure(cause) && error !== undefined) return error
  const facts = { request, reason: "a defect ended it; see this error's cause", cause: Cause.squash(cause) }
  return answer === undefined ? new NetworkError(facts) : new ParseError({ ...facts, response: toRawResponse(answer) })
}

/** Volley's listener style: a fiber of its own waits for the call, and posts each outcome to the Delivery. */
export const add = <A, E, R, R2>(
  desk: Desk,
  request: Request.Request<A, E, R>,
  { onError, onResponse }: Listeners<A, E, R2>
): Effect.Effect<Handle, never, R | R2> =>
  Effect.gen(function* () {
    const { calls, work } = desk.parts
    const context = yield* Effect.context<R2>()

    const notify = (listener: () => Effect.Effect<unknown, unknown, R2> | void) => {
      const run = Effect.suspend(() => {
        const result = listener()
        return Effect.isEffect(result) ? Effect.orDie(Effect.asVoid(result)) : Effect.void
      })
      return deliver(desk.delivery, runDelivery(Effect.locally(Effect.provide(run, context), insideListener, true)))
    }

    const report = (error: E | VolleyError) =>
      onError === undefined
        ? Effect.logError("A request with no onError listener failed", Cause.fail(error))
        : onError(error)

    const listen = (call: Call): Effect.Effect<void, E | VolleyError, R> =>
      Effect.gen(function* () {
        const parsed = yield* desk.receive(call, request)
        if (parsed === undefined) return
        const isLast = parsed.answer.message !== call.shown
        let heard = false
        yield* notify(() => {
          // Cancelled while the delivery waited its turn.
          if (call.aborted !== undefined) return
          heard = true
          if (isLast) calls.close(call)
          return onResponse?.(toResponse(parsed.value, parsed.answer))
        })
        if (!heard || !isLast) yield* listen(call)
      })

    const detach = (effect: Effect.Effect<void, never, R>) => {
      work.begin()
      const fiber = Effect.forkDaemon(Effect.interruptible(effect))
      return Effect.map(fiber, (it) => it.addObserver(() => work.end()))
    }

    const hop = desk.prepare(request, "whole")
    if (!(hop instanceof Hop)) {
      yield* detach(Effect.catchAllCause(hop, (cause) => notify(() => report(asError<E>(cause, request)))))
      return { cancel: Effect.void }
    }
    const call = yield* desk.open(hop, true)
    desk.router.route(call, hop)
    yield* detach(
      Effect.flatMap(Effect.exit(listen(call)), (exit) =>
        Effect.zipRight(
          desk.close(call, exit),
          Exit.isSuccess(exit) ? Effect.void : notify(() => report(asError(exit.cause, request, call.answer)))
        )
      )
    )
    return { cancel: Effect.sync(() => void calls.cancel([call], "cancelled through its handle")) }
  }).pipe(Effect.uninterruptible)
