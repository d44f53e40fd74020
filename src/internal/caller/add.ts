import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Runtime from "effect/Runtime"
import type * as Request from "../../Request.js"
import type { Handle, Listeners } from "../../RequestQueue.js"
import { NetworkError, ParseError, type VolleyError } from "../../VolleyError.js"
import { type Answer, toRawResponse, toResponse } from "../answer.js"
import { deliver, insideListener, runDelivery } from "../delivery.js"
import { andThen } from "../eager.js"
import type { Call } from "../queue/call.js"
import { Hop } from "../request/hop.js"
import type { Desk } from "./desk.js"

/** A listener has no channel for defects, but is owed an ending all the same. */
const asError = <E>(cause: Cause.Cause<E | VolleyError>, request: Request.Any, answer?: Answer): E | VolleyError => {
  const [error] = Cause.failures(cause)
  if (error !== undefined) return error
  const facts = { request, reason: "a defect ended it; see this error's cause", cause: Cause.squash(cause) }
  return answer === undefined ? new NetworkError(facts) : new ParseError({ ...facts, response: toRawResponse(answer) })
}

/** One added request's listeners, and the way to them through the Delivery. */
class Audience<A, E, R, R2> {
  constructor(
    private readonly desk: Desk,
    private readonly request: Request.Request<A, E, R>,
    private readonly listeners: Listeners<A, E, R2>,
    private readonly runtime: Runtime.Runtime<R | R2>
  ) {}

  /** The call waits without a fiber, which would double what a queued request weighs. */
  follow(call: Call): void {
    this.desk.parts.work.begin()
    call.whenReady(() =>
      this.detach(
        Effect.flatMap(Effect.exit(Effect.suspend(() => this.listen(call))), (exit) =>
          Effect.zipRight(
            this.desk.close(call, exit),
            Exit.isSuccess(exit) ? Effect.void : this.fail(exit.cause, call.answer)
          )
        )
      )
    )
  }

  refuse(cause: Cause.Cause<VolleyError>): void {
    this.desk.parts.work.begin()
    this.detach(this.fail(cause, undefined))
  }

  private detach(effect: Effect.Effect<void, never, R>): void {
    // Later, so that the user's code does not run in the middle of one of the queue's steps. The fiber is made only
    // then, or cancelling 100,000 requests would make 100,000 fibers at once.
    queueMicrotask(() => {
      Runtime.runFork(this.runtime, Effect.interruptible(effect)).addObserver(() => this.desk.parts.work.end())
    })
  }

  private listen(call: Call): Effect.Effect<void, E | VolleyError, R> {
    return andThen(this.desk.receive(call, this.request), (parsed) => {
      if (parsed === undefined) return Effect.void
      const isLast = parsed.answer.message !== call.shown
      let heard = false
      const delivered = this.notify(() => {
        // Cancelled while the delivery waited its turn.
        if (call.aborted !== undefined) return
        heard = true
        if (isLast) this.desk.parts.calls.close(call)
        return this.listeners.onResponse?.(toResponse(parsed.value, parsed.answer))
      })
      return Effect.flatMap(delivered, () => (heard && isLast ? Effect.void : this.listen(call)))
    })
  }

  private fail(cause: Cause.Cause<E | VolleyError>, answer: Answer | undefined): Effect.Effect<void> {
    const error = asError(cause, this.request, answer)
    const { onError } = this.listeners
    return this.notify(() =>
      onError === undefined
        ? Effect.logError("A request with no onError listener failed", Cause.fail(error))
        : onError(error)
    )
  }

  private notify(listener: () => Effect.Effect<unknown, unknown, R2> | void): Effect.Effect<void> {
    const run = Effect.suspend(() => {
      const result = listener()
      if (!Effect.isEffect(result)) return Effect.void
      return Effect.locally(
        Effect.provide(Effect.orDie(Effect.asVoid(result)), this.runtime.context),
        insideListener,
        true
      )
    })
    return deliver(this.desk.delivery, runDelivery(run))
  }
}

/** Volley's listener style: each outcome is posted to the Delivery. */
export const add = <A, E, R, R2>(
  desk: Desk,
  request: Request.Request<A, E, R>,
  listeners: Listeners<A, E, R2>
): Effect.Effect<Handle, never, R | R2> =>
  Effect.flatMap(Effect.runtime<R | R2>(), (runtime) => {
    const audience = new Audience(desk, request, listeners, runtime)
    const hop = desk.prepare(request, "whole")
    if (!(hop instanceof Hop)) {
      if (Exit.isFailure(hop)) audience.refuse(hop.cause)
      return Effect.succeed({ cancel: Effect.void })
    }
    const start = Effect.map(desk.open(hop, true), (call): Handle => {
      desk.router.route(call, hop)
      audience.follow(call)
      return { cancel: Effect.sync(() => void desk.parts.calls.cancel([call], "cancelled through its handle")) }
    })
    return Effect.uninterruptible(start)
  })
