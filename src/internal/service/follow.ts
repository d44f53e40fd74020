/** The soft-expired value if there is one, and then the refreshed one unless it is the same. */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Stream from "effect/Stream"
import type * as Request from "../../Request.js"
import type { Response } from "../../Response.js"
import type { VolleyError } from "../../VolleyError.js"
import { type Answer, toResponse } from "../description/answer.js"
import * as Fx from "../effect/index.js"
import { sameBytes } from "../http/message.js"
import type { Core } from "../pipeline.js"
import type { Caller } from "../caller/caller.js"
import { type Hop, withPlan } from "../request/hop.js"
import { admit, ask, delivered, dismiss, explained, parse, type Parsed, prepareHere } from "./run.js"

/** The value that comes after `shown`, or first. Undefined if the refresh brought nothing new. */
export const nextValue = <A, E, R>(
  core: Core,
  request: Request.Request<A, E, R>,
  first: Hop,
  caller: Caller,
  shown: Answer | undefined
): Effect.Effect<Parsed<A> | undefined, E | VolleyError, R> =>
  Effect.suspend(() => {
    // The hops before the refreshed one have done their work, and the first may have been a write.
    const hop =
      shown === undefined
        ? first
        : withPlan(caller.refreshedHop ?? first, { awaitedRefreshes: [...(shown.refreshes ?? [])] })
    return Effect.flatMap(ask(core, hop, caller), (answer) => {
      const { body, status } = answer.message
      const isSame = status === shown?.message.status && sameBytes(body, shown.message.body)
      return isSame ? Exit.succeed(undefined) : parse(core, request, hop, caller, answer)
    })
  }).pipe(Fx.catchCause((cause) => Effect.failCause(explained(cause, caller))))

export const stream = <A, E, R>(
  core: Core,
  request: Request.Request<A, E, R>
): Stream.Stream<Response<A>, E | VolleyError, R> =>
  Fx.streamUnwrap(
    Effect.gen(function* () {
      const hop = yield* prepareHere(core, request, "whole", true)
      const caller = yield* Effect.acquireRelease(
        Fx.withFiber<Caller>((fiber) => admit(core, hop, fiber)),
        (caller, exit) => dismiss(core, caller, exit)
      )
      // The consumer may take its time over a value, and the queue is idle meanwhile.
      const after = (shown: Answer | undefined) =>
        Effect.acquireUseRelease(
          Effect.sync(core.work.begin),
          () => delivered(core, caller, nextValue(core, request, hop, caller, shown)),
          () => Effect.sync(core.work.end)
        )
      let shown: Answer | undefined
      const next = Effect.gen(function* () {
        if (shown !== undefined && shown.refreshes === undefined) return undefined
        const parsed = yield* after(shown)
        if (parsed === undefined) return undefined
        shown = parsed.answer
        return toResponse(parsed.value, parsed.answer)
      })
      return Fx.streamOf(next)
    })
  )
