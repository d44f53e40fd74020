/** `execute`, `response` and `open`: one request, for a caller who waits for it. */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type * as Request from "../../Request.js"
import type { VolleyError } from "../../VolleyError.js"
import type { Answer } from "../description/answer.js"
import * as Fx from "../effect/index.js"
import type { Core } from "../pipeline.js"
import { type Caller, factsOf } from "../caller/caller.js"
import { immediate } from "../caller/delivery.js"
import { statusError } from "../caller/errors.js"
import type { Hop } from "../request/hop.js"
import { andThen, isDone } from "../effect/eager.js"
import type { AnyFiber } from "../telemetry/telemetry.js"
import { interpret } from "./interpret.js"
import { ask, delivered, parse, prepare, withCaller } from "./run.js"

const fastPath = (core: Core, hop: Hop, fiber: AnyFiber): Answer | undefined => {
  if (core.delivery !== immediate || core.callers.isClosed() || core.telemetry.watches(fiber)) return undefined
  try {
    return core.freshHit(hop)
  } catch {
    // A freshness function threw. It will again on the long way, which reports it.
    return undefined
  }
}

/** The first usable value, in the shape that `wrap` gives it. */
export const execute = <A, E, R, B>(
  core: Core,
  request: Request.Request<A, E, R>,
  wrap: (value: A, answer: Answer) => B,
  adjust?: (hop: Hop) => Hop
): Effect.Effect<B, E | VolleyError, R> =>
  Fx.withFiber((fiber) =>
    andThen(prepare(core, request, fiber, "whole"), (first) => {
      const hop = adjust?.(first) ?? first
      const hit = fastPath(core, hop, fiber)
      const parsing = hit && interpret(request, hop, hit)
      if (hit && parsing && isDone(parsing) && Exit.isSuccess(parsing)) {
        core.settings.metrics.countRequest("cache", 0)
        return Exit.succeed(wrap(parsing.value, hit))
      }
      return withCaller(core, hop, fiber, (caller) => {
        caller.answer = hit
        const toResult = (given: Answer) =>
          andThen(parse(core, request, hop, caller, given, parsing), ({ answer, value }) =>
            Exit.succeed(wrap(value, answer))
          )
        return delivered(core, caller, hit ? toResult(hit) : Effect.flatMap(ask(core, hop, caller), toResult))
      })
    })
  )

/** Its caller judges by the status, and would take such a refusal for a success. */
const failIfRefusingSuccess = (answer: Answer, caller: Caller): Exit.Exit<Answer, VolleyError> => {
  const isHidden = answer.refusal !== undefined && answer.message.status < 400
  return isHidden ? Exit.fail(statusError(answer, factsOf(caller))) : Exit.succeed(answer)
}

/** The response's head, whatever its status, with a body that may still be arriving. */
export const open = (core: Core, request: Request.Any): Effect.Effect<Answer, VolleyError> =>
  Fx.withFiber((fiber) =>
    andThen(prepare(core, request, fiber, "stream"), (hop) => {
      const hit = fastPath(core, hop, fiber)
      if (hit !== undefined) {
        core.settings.metrics.countRequest("cache", 0)
        return Exit.succeed(hit)
      }
      return withCaller(core, hop, fiber, (caller) => {
        const asking = Effect.flatMap(ask(core, hop, caller), (answer) => failIfRefusingSuccess(answer, caller))
        return delivered(core, caller, asking)
      })
    })
  )
