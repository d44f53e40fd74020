/** The queue's `response`, which can also show paging a page's bytes and its retries. */
import type * as Effect from "effect/Effect"
import type * as Request from "../../Request.js"
import type { Response } from "../../Response.js"
import type { VolleyError } from "../../VolleyError.js"
import { type Answer, toResponse } from "../description/answer.js"
import * as Fx from "../effect/index.js"
import type { Core } from "../pipeline.js"
import { type Hop, withPlan } from "../request/hop.js"
import { execute } from "./execute.js"

export interface PageWatch {
  /** Gets the body of each response. */
  readonly onBody: (body: Uint8Array) => void
  /** Asked before each retry that the policy would make. */
  readonly allowsRetry: (error: VolleyError) => boolean
}

/**
 * It goes with the fiber, so that the request stays the user's own object, and so that it passes through a service
 * that wraps the queue.
 */
export const pageWatch = Fx.makeLocal<PageWatch | undefined>("pageWatch", undefined)

const withRetriesWatched = (hop: Hop, { allowsRetry }: PageWatch): Hop => {
  const { rules } = hop.plan
  return withPlan(hop, { rules: { ...rules, retryOn: (error) => rules.retryOn(error) && allowsRetry(error) } })
}

export const response = <A, E, R>(
  core: Core,
  request: Request.Request<A, E, R>
): Effect.Effect<Response<A>, E | VolleyError, R> =>
  Fx.withFiber((fiber) => {
    const watch = Fx.localOf(fiber, pageWatch)
    if (watch === undefined) return execute(core, request, toResponse)
    const wrap = (value: A, answer: Answer) => {
      watch.onBody(answer.message.body)
      return toResponse(value, answer)
    }
    return execute(core, request, wrap, (hop) => withRetriesWatched(hop, watch))
  })
