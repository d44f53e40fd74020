/** However a write ends, no later read gets an answer from before it. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { NoConnectionError, type VolleyError } from "../../VolleyError.js"
import { keepingAsyncScope } from "../caller/context.js"
import { endOf } from "../concurrency/completion.js"
import { atMost } from "../concurrency/realTime.js"
import type { Answer } from "../description/answer.js"
import type { Dispatchers } from "../dispatch/networkDispatchers.js"
import { isSafe } from "../http/message.js"
import { outdatedBy } from "../http/redirect.js"
import { targetOf } from "../http/url.js"
import type { Hop } from "../request/hop.js"
import type { Stage } from "./stage.js"
import type { Invalidations } from "./state/invalidations.js"

/** A script may exit as soon as it has its answer, so a write waits this long for the store to follow. */
const MAX_WAIT_MILLIS = 1000

/** Whether an attempt that ended in this way may have changed something, though it did not succeed. */
const mayHaveArrived = ({ plan }: Hop, exit: Exit.Exit<Answer, VolleyError>): boolean => {
  // Nothing shows what `intercept` has sent, or what the origin really answered.
  if (plan.settings.intercept !== undefined) return true
  if (Exit.isFailure(exit)) return !(Cause.squash(exit.cause) instanceof NoConnectionError)
  const status = exit.value.wire?.status
  return status === 502 || status === 504
}

/** RFC 9111 §4.4, and the same for a write whose outcome is unknown. */
const outdatedUrls = (hop: Hop, exit: Exit.Exit<Answer, VolleyError>, wasResent: boolean): Array<string> => {
  const head = Exit.isSuccess(exit) ? exit.value.wire : undefined
  if (head !== undefined && head.status < 400)
    return [...outdatedBy(hop.target.url, head), ...outdatedBy(hop.url, head)]
  return wasResent || mayHaveArrived(hop, exit) ? [targetOf(hop.target.url)] : []
}

export const invalidating =
  (invalidations: Invalidations, dispatchers: Dispatchers): Stage =>
  (next) =>
  (hop, caller) => {
    if (isSafe(hop.method)) return next(hop, caller)
    const attemptsWithoutResend = Math.max(1, caller.attempts)

    return Effect.onExit(next(hop, caller), (exit) => {
      if (caller.sentAt === undefined) return Effect.void
      dispatchers.outdate(({ origin }) => origin === hop.origin)

      const urls = new Set(outdatedUrls(hop, exit, caller.attempts > attemptsWithoutResend))
      // A write that has opted into caching must not remove its own response.
      if (hop.usesCache) urls.delete(hop.key.name)
      const names = [...urls].flatMap((url) => invalidations.chainFrom(url))
      const removals = names.map((name) => invalidations.remove({ _tag: "Name", name }))

      if (Exit.isFailure(exit) || removals.every((removal) => removal.isOver())) return Effect.void
      return keepingAsyncScope(caller.context, atMost(endOf(removals), MAX_WAIT_MILLIS))
    })
  }
