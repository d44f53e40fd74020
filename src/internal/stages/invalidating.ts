/** However a write ends, no later read gets an answer from before it. */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type { VolleyError } from "../../VolleyError.js"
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

/** RFC 9111 §4.4, and the same for a write whose outcome is unknown. */
const outdatedUrls = (hop: Hop, exit: Exit.Exit<Answer, VolleyError>, openWrites: number): Array<string> => {
  const head = Exit.isSuccess(exit) ? exit.value.wire : undefined
  if (head !== undefined && head.status < 400) {
    return [...outdatedBy(hop.target.url, head), ...outdatedBy(hop.url, head)]
  }
  // A 500 is the origin's own word that the write has failed, after which HTTP caches keep what they have.
  const unexplained = head?.status === 500 ? openWrites - 1 : openWrites
  // Nothing shows what `intercept` has sent by other means.
  const mayHaveActed = unexplained > 0 || hop.plan.settings.intercept !== undefined
  return mayHaveActed ? [targetOf(hop.target.url)] : []
}

export const invalidating =
  (invalidations: Invalidations, dispatchers: Dispatchers): Stage =>
  (next) =>
  (hop, caller) => {
    if (isSafe(hop.method)) return next(hop, caller)
    const openWritesBefore = caller.openWrites

    return Effect.onExit(next(hop, caller), (exit) => {
      if (caller.sentAt === undefined) return Effect.void
      dispatchers.outdate(({ origin }) => origin === hop.origin)

      const urls = new Set(outdatedUrls(hop, exit, caller.openWrites - openWritesBefore))
      // A write that has opted into caching must not remove its own response.
      if (hop.usesCache) urls.delete(hop.key.name)
      const names = [...urls].flatMap((url) => invalidations.chainFrom(url))
      const removals = names.map((name) => invalidations.remove({ _tag: "Name", name }))

      if (Exit.isFailure(exit) || removals.every((removal) => removal.isOver())) return Effect.void
      return keepingAsyncScope(caller.context, atMost(endOf(removals), MAX_WAIT_MILLIS))
    })
  }
