import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Predicate from "effect/Predicate"
import type * as Tracer from "effect/Tracer"
import type * as Delivery from "../../Delivery.js"
import type * as Request from "../../Request.js"
import { InvalidRequestError, isVolleyError, type VolleyError } from "../../VolleyError.js"
import type { Answer } from "../answer.js"
import { Invalid } from "../check.js"
import { deliver, immediate, insideListener } from "../delivery.js"
import { andThen, isDone } from "../eager.js"
import type { Call } from "../queue/call.js"
import type { Parts, Router } from "../queue/router.js"
import { Hop } from "../request/hop.js"
import { firstTarget, type Intake, planOf } from "../request/plan.js"
import { startSpan } from "../telemetry/span.js"
import { type AnyFiber, isTraced } from "../telemetry/telemetry.js"
import { interpret, isSuccess } from "./interpret.js"

/** A parsed value, with the answer that it came from. */
export interface Parsed<A> {
  readonly value: A
  readonly answer: Answer
}

/** Where callers' fibers meet the queue: the steps that `execute`, `stream`, `add` and `download` are made of. */
export class Desk {
  constructor(
    readonly parts: Parts,
    readonly router: Router,
    readonly delivery: Delivery.Service
  ) {}

  /** A request's first hop, or why there is none. */
  prepare(request: Request.Any, intake: Intake): Hop | Exit.Exit<never, InvalidRequestError> {
    if (!Predicate.hasProperty(request, "parser")) {
      return Exit.fail(new InvalidRequestError({ reason: "expected a Request, such as Request.json(url)" }))
    }
    const { settings } = this.parts
    try {
      return new Hop(settings, planOf(request, intake, settings), firstTarget(request, settings))
    } catch (error) {
      if (error instanceof Invalid) return Exit.fail(new InvalidRequestError({ request, reason: error.message }))
      return Exit.die(error)
    }
  }

  /** Admits a call, which must then be closed. It is not yet on its way. */
  open(hop: Hop, follows: boolean): Effect.Effect<Call> {
    return Effect.withFiberRuntime((fiber) => this.openOn(fiber, hop, follows))
  }

  close(call: Call, exit: Exit.Exit<unknown, unknown>): Effect.Effect<void> {
    if (Exit.isFailure(exit)) call.body?.cancel()
    const logs = this.parts.telemetry.end(call, exit)
    this.parts.calls.close(call)
    return logs
  }

  /** Opens a call for the length of `use`. */
  within<A, E, R>(fiber: AnyFiber, hop: Hop, use: (call: Call) => Effect.Effect<A, E, R>): Effect.Effect<A, E, R> {
    // `acquireUseRelease`, in half as many fiber steps.
    return Effect.uninterruptibleMask((restore) =>
      andThen(this.openOn(fiber, hop, false), (call) => {
        const end = (exit: Exit.Exit<A, E>) => andThen(this.close(call, exit), () => exit)
        return Effect.matchCauseEffect(restore(Effect.suspend(() => use(call))), {
          onSuccess: (value) => end(Exit.succeed(value)),
          onFailure: (cause) => end(Exit.failCause(cause))
        })
      })
    )
  }

  /** Sends a call that wants one answer on its way, and waits for that. */
  ask(call: Call, hop: Hop): Effect.Effect<Answer, VolleyError> {
    this.router.route(call, hop)
    // Only a call that follows a refresh is ever told that nothing is new.
    return call.take() as Effect.Effect<Answer, VolleyError>
  }

  /** The call's next value, or undefined if a refresh brought nothing new. */
  receive<A, E, R>(
    call: Call,
    request: Request.Request<A, E, R>
  ): Effect.Effect<Parsed<A> | undefined, E | VolleyError, R> {
    return andThen(call.take(), (answer) => {
      // Cancelled between the answer and this fiber's turn.
      if (call.aborted !== undefined) return Exit.fail(call.aborted)
      return answer === undefined
        ? Exit.succeed(undefined)
        : this.settle(call, request, answer, interpret(request, call.hop, answer))
    })
  }

  /** Sees a parse through. A stored body that the parser refuses is dropped and fetched once more. */
  settle<A, E, R>(
    call: Call,
    request: Request.Request<A, E, R>,
    answer: Answer,
    parse: Effect.Effect<A, E | VolleyError, R>
  ): Effect.Effect<Parsed<A> | undefined, E | VolleyError, R> {
    if (isDone(parse) && Exit.isSuccess(parse)) return Exit.succeed({ value: parse.value, answer })
    return Effect.matchEffect(isDone(parse) ? parse : call.unlessAborted(parse), {
      onSuccess: (value) => Exit.succeed({ value, answer }),
      onFailure: (error) => {
        const blamesBody = isSuccess(answer, call.hop) && (!isVolleyError(error) || error._tag === "ParseError")
        const mayRefetch = answer.source !== "network" && !call.refetched && call.hop.mode !== "only-if-cached"
        if (!blamesBody || !mayRefetch) return Exit.fail(error)
        this.router.refetch(call)
        return this.receive(call, request)
      }
    })
  }

  /** Holds an outcome back until the Delivery lets it through. A cancelled caller does not wait for that. */
  delivered<A, E, R>(call: Call, outcome: Effect.Effect<A, E, R>): Effect.Effect<A, E | VolleyError, R> {
    if (this.delivery === immediate) return outcome
    const turn = Effect.flatMap(insideListener, (inside) =>
      inside ? Effect.void : call.unlessAborted(deliver(this.delivery, Effect.void))
    )
    return Effect.flatMap(Effect.exit(outcome), (exit) =>
      call.aborted ? Exit.fail(call.aborted) : Effect.zipRight(turn, exit)
    )
  }

  private openOn(fiber: AnyFiber, hop: Hop, follows: boolean): Effect.Effect<Call> {
    return isTraced(fiber)
      ? Effect.map(startSpan(hop), (span) => this.admit(hop, follows, fiber, span))
      : Exit.succeed(this.admit(hop, follows, fiber, undefined))
  }

  private admit(hop: Hop, follows: boolean, fiber: AnyFiber, span: Tracer.Span | undefined) {
    const call = this.parts.calls.admit(hop, follows)
    this.parts.telemetry.begin(call, fiber, span)
    this.router.startDeadline(call)
    return call
  }
}
