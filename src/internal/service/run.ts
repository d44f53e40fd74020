/** The steps that `execute`, `stream`, `add`, `download` and `open` are made of, around the pipeline. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Predicate from "effect/Predicate"
import type * as Tracer from "effect/Tracer"
import type * as Request from "../../Request.js"
import { InvalidRequestError, isVolleyError, type VolleyError } from "../../VolleyError.js"
import type { Answer } from "../description/answer.js"
import { Invalid } from "../description/check.js"
import { takeUnknownOptions } from "../description/unknownOptions.js"
import * as Fx from "../effect/index.js"
import type { Core } from "../pipeline.js"
import { type Caller, factsOf, NESTED, unlessAborted } from "../caller/caller.js"
import { deliver, immediate, insideListener } from "../caller/delivery.js"
import { firstHop, type Hop, withPlan } from "../request/hop.js"
import { type BodyMode, planOf } from "../request/plan.js"
import { andThen, isDone } from "../effect/eager.js"
import { holdsDispatcher, nestedRuntime } from "../caller/nesting.js"
import { once } from "../concurrency/once.js"
import { startSpan } from "../telemetry/span.js"
import type { AnyFiber } from "../telemetry/telemetry.js"
import { interpret, isSuccess } from "./interpret.js"

/** A parsed value, with the answer that it came from. */
export interface Parsed<A> {
  readonly value: A
  readonly answer: Answer
}

/** A request's first hop, or why there is none. `follows` is for a caller who also wants to hear of a refresh. */
export const prepare = (
  { settings, telemetry }: Core,
  request: Request.Any,
  bodyMode: BodyMode,
  follows = false
): Exit.Exit<Hop, InvalidRequestError> => {
  if (!Predicate.hasProperty(request, "parser")) {
    return Exit.fail(new InvalidRequestError({ reason: "expected a Request, such as Request.json(url)" }))
  }
  try {
    return Exit.succeed(firstHop(planOf(request, bodyMode, follows, settings)))
  } catch (error) {
    return error instanceof Invalid
      ? Exit.fail(new InvalidRequestError({ request, reason: error.message }))
      : Exit.die(error)
  } finally {
    takeUnknownOptions().forEach(telemetry.warnOnce)
  }
}

/** Lets a caller in, who must then be dismissed. */
export const admit = ({ callers, telemetry }: Core, hop: Hop, fiber: AnyFiber): Effect.Effect<Caller> => {
  const { request, rules, urgency } = hop.plan
  const enter = (span?: Tracer.Span) => {
    const runsUsersCode = hop.target.payload?.oneShot || hop.plan.settings.intercept !== undefined
    const runtime = runsUsersCode ? nestedRuntime(fiber) : undefined
    const caller = callers.admit(
      request,
      Fx.localOf(fiber, holdsDispatcher) ? NESTED : urgency,
      rules.deadlineMillis,
      runtime
    )
    telemetry.begin(caller, hop.href, fiber, span)
    return caller
  }
  return Fx.isTraced(fiber) ? Effect.map(startSpan(hop), enter) : Exit.succeed(enter())
}

export const dismiss = (core: Core, caller: Caller, exit: Exit.Exit<unknown, unknown>, mayBeSlow = false) => {
  if (Exit.isFailure(exit)) caller.body?.cancel()
  core.callers.dismiss(caller)
  return core.telemetry.end(caller, exit, mayBeSlow)
}

/** What a stage threw about the user's own options, such as a URL that `rewriteUrl` blocks, is no defect. */
export const explained = <E>(cause: Cause.Cause<E>, caller: Caller): Cause.Cause<E | InvalidRequestError> => {
  const thrown = Cause.squash(cause)
  return thrown instanceof Invalid
    ? Cause.fail(new InvalidRequestError({ ...factsOf(caller), reason: thrown.message }))
    : cause
}

/** Admits a caller for the length of `use`: `acquireUseRelease`, in half as many fiber steps. */
export const within = <A, E, R>(
  core: Core,
  hop: Hop,
  fiber: AnyFiber,
  use: (caller: Caller) => Effect.Effect<A, E, R>
): Effect.Effect<A, E | VolleyError, R> =>
  Effect.uninterruptibleMask(
    once((restore) =>
      andThen(admit(core, hop, fiber), (caller) => {
        core.work.begin()
        const end = (exit: Exit.Exit<A, E | VolleyError>) => {
          const logs = dismiss(core, caller, exit, hop.plan.bodyMode === "download")
          core.work.end()
          return andThen(logs, () => exit)
        }
        return Effect.matchCauseEffect(restore(Effect.suspend(once(() => use(caller)))), {
          onSuccess: (value) => end(Exit.succeed(value)),
          onFailure: (cause) => end(Exit.failCause(explained(cause, caller)))
        })
      })
    )
  )

/** Goes the whole way of the pipeline, unless the caller is aborted first, or between the answer and its fiber's turn. */
export const ask = (core: Core, hop: Hop, caller: Caller): Effect.Effect<Answer, VolleyError> =>
  caller.aborted === undefined
    ? Effect.flatMap(core.send(hop, caller), (answer) =>
        caller.aborted === undefined ? Exit.succeed((caller.answer = answer)) : Exit.fail(caller.aborted)
      )
    : Exit.fail(caller.aborted)

/** Runs the request's parser on an answer. A stored body that it refuses is dropped, and fetched once more. */
export const parse = <A, E, R>(
  core: Core,
  request: Request.Request<A, E, R>,
  hop: Hop,
  caller: Caller,
  answer: Answer,
  parsing = interpret(request, hop, answer)
): Effect.Effect<Parsed<A>, E | VolleyError, R> => {
  if (isDone(parsing) && Exit.isSuccess(parsing)) return Exit.succeed({ value: parsing.value, answer })
  return Effect.matchEffect(isDone(parsing) ? parsing : unlessAborted(caller, parsing), {
    onSuccess: (value) => Exit.succeed({ value, answer }),
    onFailure: (error) => {
      const blamesBody = isSuccess(answer, hop) && (!isVolleyError(error) || error._tag === "ParseError")
      const wasStored = answer.wire === undefined || answer.wire.status === 304
      if (!blamesBody || !wasStored || hop.mode === "reload" || hop.mode === "only-if-cached") return Exit.fail(error)
      core.invalidations.remove({ _tag: "Key", key: answer.key })
      const again = withPlan(hop, { mode: "reload", awaits: undefined })
      return Effect.flatMap(ask(core, again, caller), (fetched) => parse(core, request, again, caller, fetched))
    }
  })
}

/** Holds an outcome back until the Delivery lets it through. A cancelled caller does not wait for that. */
export const delivered = <A, E, R>(
  { delivery }: Core,
  caller: Caller,
  outcome: Effect.Effect<A, E, R>
): Effect.Effect<A, E | VolleyError, R> => {
  if (delivery === immediate) return outcome
  const turn = Fx.withFiber<void, VolleyError>((fiber) =>
    Fx.localOf(fiber, insideListener) ? Effect.void : unlessAborted(caller, deliver(delivery, Effect.void))
  )
  const unlessCancelled = <B, E2>(effect: Effect.Effect<B, E2>) =>
    Effect.suspend((): Effect.Effect<B, E2 | VolleyError> => (caller.aborted ? Exit.fail(caller.aborted) : effect))
  return Effect.flatMap(Effect.exit(outcome), (exit) => Effect.andThen(unlessCancelled(turn), unlessCancelled(exit)))
}
