import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Option from "effect/Option"
import * as Stream from "effect/Stream"
import type * as Request from "../../Request.js"
import type { Response } from "../../Response.js"
import type { VolleyError } from "../../VolleyError.js"
import { type Answer, toResponse } from "../answer.js"
import { immediate } from "../delivery.js"
import { andThen, isDone } from "../eager.js"
import { Hop } from "../request/hop.js"
import * as metrics from "../telemetry/metrics.js"
import type { Desk, Parsed } from "./desk.js"
import { interpret } from "./interpret.js"

const freshHit = ({ router }: Desk, hop: Hop): Answer | undefined => {
  try {
    return router.freshHit(hop)
  } catch {
    // A freshness function threw. It will again on the long way, which reports it.
    return undefined
  }
}

/** The first usable value, in the shape that `wrap` gives it. */
export const execute = <A, E, R, B>(
  desk: Desk,
  request: Request.Request<A, E, R>,
  wrap: (value: A, answer: Answer) => B
): Effect.Effect<B, E | VolleyError, R> =>
  Effect.withFiberRuntime((fiber) => {
    const hop = desk.prepare(request, "whole")
    if (!(hop instanceof Hop)) return hop
    // A fresh hit in memory never leaves the caller's fiber, which is twice as fast as a trip through a queue.
    const { calls, telemetry } = desk.parts
    const hit =
      desk.delivery === immediate && !calls.closing && !telemetry.watches(fiber) ? freshHit(desk, hop) : undefined
    const parse = hit && interpret(request, hop, hit)
    if (hit !== undefined && parse !== undefined && isDone(parse) && Exit.isSuccess(parse)) {
      metrics.countRequest("cache", 0)
      return Exit.succeed(wrap(parse.value, hit))
    }
    return desk.within(fiber, hop, (call) => {
      call.answer = hit
      if (hit === undefined) desk.router.route(call, hop)
      const received = hit && parse ? desk.settle(call, request, hit, parse) : desk.receive(call, request)
      // Only a call that follows a refresh is ever told that nothing is new.
      const parsed = received as Effect.Effect<Parsed<A>, E | VolleyError, R>
      return andThen(desk.delivered(call, parsed), ({ answer, value }) => Exit.succeed(wrap(value, answer)))
    })
  })

/** The soft-expired value if there is one, and then the refreshed one unless it is the same. */
export const stream = <A, E, R>(
  desk: Desk,
  request: Request.Request<A, E, R>
): Stream.Stream<Response<A>, E | VolleyError, R> =>
  Stream.unwrapScoped(
    Effect.gen(function* () {
      const hop = desk.prepare(request, "whole")
      if (!(hop instanceof Hop)) return yield* hop
      const call = yield* Effect.acquireRelease(desk.open(hop, true), (call, exit) => desk.close(call, exit))
      desk.router.route(call, hop)
      let more = true
      const next = Effect.suspend(() =>
        more ? desk.delivered(call, desk.receive(call, request)) : Effect.succeed(undefined)
      )
      return Stream.repeatEffectOption(
        Effect.flatMap(Effect.mapError(next, Option.some), (parsed) => {
          if (parsed === undefined) return Effect.fail(Option.none())
          more = parsed.answer.message === call.shown
          // The consumer may take its time over a value, and the refresh counts as work by itself.
          desk.parts.calls.rest(call)
          return Effect.succeed(toResponse(parsed.value, parsed.answer))
        })
      )
    })
  )

/** The response's head, whatever its status, with a body that may still be arriving. */
export const open = (desk: Desk, request: Request.Any): Effect.Effect<Answer, VolleyError> =>
  Effect.withFiberRuntime((fiber) => {
    const hop = desk.prepare(request, "stream")
    return hop instanceof Hop ? desk.within(fiber, hop, (call) => desk.delivered(call, desk.ask(call, hop))) : hop
  })
