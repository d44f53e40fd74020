/** The steps that `execute`, `stream`, `add`, `download` and `open` are made of, around the pipeline. */
import * as Cause from "effect/Cause"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Predicate from "effect/Predicate"
import type * as Tracer from "effect/Tracer"
import type * as Request from "../../Request.js"
import { InvalidRequestError, isVolleyError, ParseError, type VolleyError } from "../../VolleyError.js"
import { type Caller, factsOf } from "../caller/caller.js"
import { unlessAborted } from "../caller/cancel.js"
import { type CallerContext, captureContext } from "../caller/context.js"
import { deliver, immediate } from "../caller/delivery.js"
import type { Answer } from "../description/answer.js"
import { Invalid } from "../description/check.js"
import { takeUnknownOptions } from "../description/unknownOptions.js"
import { andThen, isDone } from "../effect/eager.js"
import * as Fx from "../effect/index.js"
import { once } from "../effect/once.js"
import { firstRetryState, nextRetryState, type RetryState } from "../flight/retryState.js"
import type { Core } from "../pipeline.js"
import { firstHop, type Hop, withPlan } from "../request/hop.js"
import { itemOf } from "../request/item.js"
import { type BodyMode, planOf } from "../request/plan.js"
import { mayResend } from "../request/resend.js"
import { startSpan } from "../telemetry/span.js"
import type { AnyFiber } from "../telemetry/telemetry.js"
import { interpret, isSuccess } from "./interpret.js"

/** A parsed value, with the answer that it came from. */
export interface Parsed<A> {
  readonly value: A
  readonly answer: Answer
}

/** A request's first hop, or why there is none. */
export const prepare = (
  { settings, telemetry }: Core,
  request: Request.Any,
  fiber: AnyFiber,
  bodyMode: BodyMode,
  wantsRefresh = false
): Exit.Exit<Hop, InvalidRequestError> => {
  if (!Predicate.hasProperty(request, "parser")) {
    return Exit.fail(new InvalidRequestError({ reason: "expected a Request, such as Request.json(url)" }))
  }
  try {
    return Exit.succeed(firstHop(planOf(request, bodyMode, wantsRefresh, settings, itemOf(fiber))))
  } catch (error) {
    if (!(error instanceof Invalid)) return Exit.die(error)
    const facts = { request, baseUrl: settings.baseUrl }
    return Exit.fail(new InvalidRequestError({ ...facts, reason: error.message }))
  } finally {
    takeUnknownOptions().forEach(telemetry.warnOnce)
  }
}

/** `prepare` on the present fiber. */
export const prepareHere = (core: Core, request: Request.Any, bodyMode: BodyMode, wantsRefresh = false) =>
  Fx.withFiber<Hop, InvalidRequestError>((fiber) => prepare(core, request, fiber, bodyMode, wantsRefresh))

/** Lets a caller in, who must then be dismissed. */
export const admit = (
  { callers, telemetry }: Core,
  hop: Hop,
  fiber: AnyFiber,
  context: CallerContext = captureContext(fiber)
): Effect.Effect<Caller> => {
  const enter = (span?: Tracer.Span) => {
    const caller = callers.admit(hop.plan, context)
    telemetry.begin(caller, hop.href, fiber, span)
    return caller
  }
  return Fx.isTraced(fiber) ? Effect.map(startSpan(hop, fiber), enter) : Exit.succeed(enter())
}

export const dismiss = (core: Core, caller: Caller, exit: Exit.Exit<unknown, unknown>, isSlowExpected = false) => {
  if (Exit.isFailure(exit)) caller.body?.cancel()
  core.callers.dismiss(caller)
  return core.telemetry.end(caller, exit, isSlowExpected)
}

/** What a stage threw about the user's own options, such as a URL that `rewriteUrl` blocks, is no defect. */
export const explained = <E>(cause: Cause.Cause<E>, caller: Caller): Cause.Cause<E | InvalidRequestError> => {
  const thrown = Cause.squash(cause)
  return thrown instanceof Invalid
    ? Cause.fail(new InvalidRequestError({ ...factsOf(caller), reason: thrown.message }))
    : cause
}

/** Nobody is waiting at a screen for a download or for one item of a batch, so those are not logged as slow. */
const mayBeSlow = ({ plan }: Hop): boolean => plan.bodyMode === "download" || plan.item !== undefined

type Restore = <A, E, R>(effect: Effect.Effect<A, E, R>) => Effect.Effect<A, E, R>

/**
 * Admits a caller for the length of `use`. It is `acquireUseRelease`, with an ending that may change the error.
 * The effect can be run once.
 */
export const withCaller = <A, E, R>(
  core: Core,
  hop: Hop,
  fiber: AnyFiber,
  use: (caller: Caller) => Effect.Effect<A, E, R>
): Effect.Effect<A, E | VolleyError, R> => {
  const useAndDismiss = (caller: Caller, restore: Restore) => {
    core.work.begin()
    const end = (exit: Exit.Exit<A, E | VolleyError>) => {
      const logs = dismiss(core, caller, exit, mayBeSlow(hop))
      core.work.end()
      return andThen(logs, () => exit)
    }
    const using = Effect.suspend(once<void, Effect.Effect<A, E, R>>(() => use(caller)))
    return Effect.matchCauseEffect(restore(using), {
      onSuccess: (value) => end(Exit.succeed(value)),
      onFailure: (cause) => end(Exit.failCause(explained(cause, caller)))
    })
  }
  const run = (restore: Restore) => andThen(admit(core, hop, fiber), (caller) => useAndDismiss(caller, restore))
  return Effect.uninterruptibleMask(once(run))
}

/** Goes through the pipeline from a hop on, unless the caller is aborted first, or before its fiber has the answer. */
export const ask = (core: Core, hop: Hop, caller: Caller): Effect.Effect<Answer, VolleyError> => {
  const error = caller.aborted ?? caller.missedDeadline
  if (error !== undefined) return Exit.fail(error)
  return Effect.flatMap(core.send(hop, caller), (answer) => {
    if (caller.aborted !== undefined) return Exit.fail(caller.aborted)
    caller.answer = answer
    return Exit.succeed(answer)
  })
}

/** Whether a body that a parser has refused came from the cache, and the origin may be asked for a better one. */
const mayFetchAgain = (hop: Hop, answer: Answer, error: unknown): boolean => {
  const blamesBody = isSuccess(answer, hop) && (!isVolleyError(error) || error._tag === "ParseError")
  const wasStored = answer.wire === undefined || answer.wire.status === 304
  const mayUseNetwork = hop.mode !== "reload" && hop.mode !== "only-if-cached"
  // Only a fresh hit has sent nothing. A stale one follows a failed attempt, or has set off a refresh.
  const maySend = answer.source === "cache" || mayResend(hop, "in doubt")
  return blamesBody && wasStored && mayUseNetwork && maySend
}

/** Asks the retry policy about a body from the network that did not parse, and pauses if it is to be fetched again. */
const pauseForRetry = (core: Core, hop: Hop, caller: Caller, state: RetryState, error: ParseError) =>
  Effect.gen(function* () {
    const { rules } = hop.plan
    const asking = core.userCode.run(caller.context, () => nextRetryState(rules, state, { error }, core.timers))
    const next = yield* unlessAborted(caller, asking)
    if (next === undefined) return undefined
    core.settings.metrics.countRetry()
    core.telemetry.mark(caller, { _tag: "Retrying", after: error._tag, pause: Duration.millis(next.pauseMillis) })
    caller.attempts++
    yield* unlessAborted(caller, core.timers.sleep(next.pauseMillis))
    return next
  })

const mayRetryParsing = (hop: Hop, answer: Answer): boolean =>
  answer.wire !== undefined && isSuccess(answer, hop) && hop.plan.rules.mayRetry && mayResend(hop, "in doubt")

/**
 * Runs the request's parser on an answer. A stored body that it refuses is dropped, and fetched once more. One from the
 * network is fetched again if the retry policy says so.
 */
export const parse = <A, E, R>(
  core: Core,
  request: Request.Request<A, E, R>,
  hop: Hop,
  caller: Caller,
  answer: Answer,
  parsing = interpret(request, hop, answer),
  retryState?: RetryState
): Effect.Effect<Parsed<A>, E | VolleyError, R> => {
  if (isDone(parsing) && Exit.isSuccess(parsing)) return Exit.succeed({ value: parsing.value, answer })

  // The hops before the last have done their work, and the first may have been a write.
  const lastHop = caller.lastHop ?? hop

  const fetchAgain = (state: RetryState | undefined) => {
    core.invalidations.remove({ _tag: "Key", key: answer.key })
    const again = withPlan(lastHop, { mode: lastHop.usesCache ? "reload" : lastHop.mode, awaitedRefreshes: undefined })
    return Effect.flatMap(ask(core, again, caller), (fetched) =>
      parse(core, request, again, caller, fetched, interpret(request, again, fetched), state)
    )
  }

  const onFailure = (error: E | VolleyError): Effect.Effect<Parsed<A>, E | VolleyError, R> => {
    if (mayFetchAgain(lastHop, answer, error)) {
      return caller.missedDeadline === undefined ? fetchAgain(retryState) : Exit.fail(caller.missedDeadline)
    }
    if (!(error instanceof ParseError) || !mayRetryParsing(lastHop, answer)) return Exit.fail(error)
    const pausing = pauseForRetry(core, lastHop, caller, retryState ?? firstRetryState(lastHop.plan.rules), error)
    return Effect.flatMap(pausing, (next) => (next === undefined ? Exit.fail(error) : fetchAgain(next)))
  }

  return Effect.matchEffect(isDone(parsing) ? parsing : unlessAborted(caller, parsing), {
    onSuccess: (value) => Exit.succeed({ value, answer }),
    onFailure
  })
}

/** Holds an outcome back until the Delivery lets it through. A cancelled caller does not wait for that. */
export const delivered = <A, E, R>(
  { delivery }: Core,
  caller: Caller,
  outcome: Effect.Effect<A, E, R>
): Effect.Effect<A, E | VolleyError, R> => {
  if (delivery === immediate) return outcome
  return Effect.gen(function* () {
    const exit = yield* Effect.exit(outcome)
    // The Delivery's one fiber may be running the very listener that waits for this request.
    // Queues may share a Delivery, so the callbacks of every queue count.
    const isNested = caller.context.enclosing.some((callback) => !callback.isOver)
    if (caller.aborted === undefined && !isNested) yield* unlessAborted(caller, deliver(delivery, Effect.void))
    if (caller.aborted !== undefined) return yield* caller.aborted
    return yield* exit
  })
}
