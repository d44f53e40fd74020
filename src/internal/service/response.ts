/** The queue's `response`, which can also show paging the bytes that a value was parsed from. */
import type * as Effect from "effect/Effect"
import type * as Request from "../../Request.js"
import type { Response } from "../../Response.js"
import type { VolleyError } from "../../VolleyError.js"
import { toResponse } from "../description/answer.js"
import * as Fx from "../effect/index.js"
import type { Core } from "../pipeline.js"
import { execute } from "./execute.js"

/**
 * Gets the body of each response. It goes with the fiber, so that the request stays the user's own object, and so that
 * it passes through a service that wraps the queue.
 */
export const bodyListener = Fx.makeLocal<((body: Uint8Array) => void) | undefined>("bodyListener", undefined)

export const response = <A, E, R>(
  core: Core,
  request: Request.Request<A, E, R>
): Effect.Effect<Response<A>, E | VolleyError, R> =>
  Fx.withFiber((fiber) => {
    const listener = Fx.localOf(fiber, bodyListener)
    return execute(core, request, (value, answer) => {
      listener?.(answer.message.body)
      return toResponse(value, answer)
    })
  })
