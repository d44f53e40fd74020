import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { InvalidRequestError, NoConnectionError, type VolleyError } from "../../VolleyError.js"
import type { Answer } from "../description/answer.js"
import { isSafe } from "../http/message.js"
import { outdatedBy } from "../http/redirect.js"
import { targetOf } from "../http/url.js"
import type { Invalidations } from "./state/invalidations.js"
import type { Dispatchers } from "../dispatch/networkDispatchers.js"
import type { Hop } from "../request/hop.js"
import { atMost } from "../concurrency/fork.js"
import { endOf } from "../concurrency/completion.js"
import type { Stage } from "./stage.js"

/** A script may exit as soon as it has its answer, so a write waits this long for the store to follow. */
const MAX_WAIT_MILLIS = 1000

/** RFC 9111 §4.4, and the same for a write whose outcome is unknown. */
const outdatedUrls = ({ target, url }: Hop, exit: Exit.Exit<Answer, VolleyError>, wasResent: boolean) => {
  const head = Exit.isSuccess(exit) ? exit.value.wire : undefined
  if (head !== undefined && head.status < 400) return [...outdatedBy(target.url, head), ...outdatedBy(url, head)]
  const error = Exit.isFailure(exit) ? Cause.squash(exit.cause) : undefined
  const mayHaveArrived =
    error !== undefined && !(error instanceof NoConnectionError || error instanceof InvalidRequestError)
  return wasResent || mayHaveArrived || head?.status === 502 || head?.status === 504 ? [targetOf(target.url)] : []
}

/** However a write ends, no later read gets an answer from before it. */
export const invalidating =
  (invalidations: Invalidations, dispatchers: Dispatchers): Stage =>
  (next) =>
  (hop, caller) => {
    if (isSafe(hop.method)) return next(hop, caller)
    const before = Math.max(1, caller.attempts)
    return Effect.onExit(next(hop, caller), (exit) => {
      if (caller.sentAt === undefined) return Effect.void
      dispatchers.outdate(({ origin }) => origin === hop.origin)
      const removals = [...new Set(outdatedUrls(hop, exit, caller.attempts > before))]
        .filter((name) => !hop.usesCache || name !== hop.key.name)
        .flatMap((name) => invalidations.chainFrom(name))
        .map((name) => invalidations.remove({ _tag: "Name", name }))
        .filter((removal) => !removal.isOver())
      return removals.length === 0 || Exit.isFailure(exit) ? Effect.void : atMost(endOf(removals), MAX_WAIT_MILLIS)
    })
  }
