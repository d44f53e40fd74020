import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { CacheMissError, type VolleyError } from "../../VolleyError.js"
import type { Entry } from "../cache/store.js"
import type { GuardedCache } from "../cache/guardedCache.js"
import { type Answer, bareMessage, fromCache, makeAnswer } from "../description/answer.js"
import { isRedirect } from "../http/redirect.js"
import { decide, decideOnError, isOutage } from "../http/reuse.js"
import type { LookUp } from "../dispatch/cacheDispatcher.js"
import { type Caller, factsOf, clearDeadlineError, unlessAborted, withTotals } from "../caller/caller.js"
import type { Refreshes } from "../flight/refreshes.js"
import type { Unshareable } from "./state/unshareable.js"
import { asStored, type Hop, mergeKeyOf, withPlan } from "../request/hop.js"
import { andThen } from "../effect/eager.js"
import type { Timers } from "../concurrency/timers.js"
import type { Telemetry } from "../telemetry/telemetry.js"
import type { Send, Stage } from "./stage.js"

interface Parts {
  readonly cache: GuardedCache
  readonly lookUp: LookUp
  readonly refreshes: Refreshes
  readonly unshareable: Unshareable
  readonly telemetry: Telemetry
  readonly timers: Timers
}

const isUnreachable = ({ _tag }: VolleyError): boolean =>
  _tag === "TimeoutError" || _tag === "NoConnectionError" || _tag === "NetworkError"

const missOffline = (hop: Hop, caller: Caller): Effect.Effect<Answer, VolleyError> => {
  // RFC 9111 §5.2.1.7
  if (hop.mode !== "only-if-cached") return Exit.succeed(makeAnswer(hop, bareMessage(504), "cache"))
  const reason = 'nothing is stored for it, and the cache mode "only-if-cached" forbids the network'
  return Exit.fail(new CacheMissError({ ...factsOf(caller), reason }))
}

/** Answers from the cache where HTTP allows it: at once, while refreshing, or in place of an error. */
export const cached =
  ({ lookUp, refreshes, telemetry, timers, unshareable, cache }: Parts): Stage =>
  (next) => {
    /** RFC 5861 §4. The entry is read again, since it may have been invalidated meanwhile. */
    const serveStale = (hop: Hop, caller: Caller, otherwise: Exit.Exit<Answer, VolleyError>) =>
      Effect.flatMap(cache.get(hop.key), (entry) => {
        const decision = decide(hop, entry?.responses ?? [], timers.now())
        const stale = decision._tag === "Miss" ? undefined : decideOnError(hop, decision.stored, timers.now())
        // Past the deadline, a redirect would only lead to more waiting.
        if (stale === undefined || (caller.aborted && isRedirect(stale.message))) return otherwise
        caller.body?.cancel()
        clearDeadlineError(caller)
        return Exit.succeed(withTotals(fromCache(hop, stale), caller))
      })

    const orStale = (hop: Hop, caller: Caller, fetch: Effect.Effect<Answer, VolleyError>) =>
      Effect.matchEffect(fetch, {
        onFailure: (error) => (isUnreachable(error) ? serveStale(hop, caller, Exit.fail(error)) : Exit.fail(error)),
        onSuccess: (answer) =>
          isOutage(hop, answer.message) ? serveStale(hop, caller, Exit.succeed(answer)) : Exit.succeed(answer)
      })

    const revalidate: Send = (hop, caller) => {
      const fetch = next(asStored(hop), caller)
      return hop.mode === "reload" ? fetch : orStale(hop, caller, fetch)
    }

    const refresh = (hop: Hop, caller: Caller, answer: Answer): Answer => {
      const whole = hop.plan.bodyMode === "whole" ? hop : withPlan(hop, { bodyMode: "whole" })
      const send = hop.plan.follows ? revalidate : next
      const result = refreshes.start(hop, caller, (behind) => send(asStored(whole), behind))
      return { ...answer, refreshes: result === undefined ? [] : [{ of: mergeKeyOf(hop), answer: result }] }
    }

    const answerFrom = (entry: Entry | undefined, hop: Hop, caller: Caller): Effect.Effect<Answer, VolleyError> => {
      const isOffline = hop.mode === "only-if-cached" || hop.directives.onlyIfCached
      const decision = entry && hop.mode !== "reload" ? decide(hop, entry.responses, timers.now()) : undefined
      const isRefreshing = decision?._tag === "Serve" && decision.state === "refreshing" && !isOffline
      if (decision?._tag === "Serve" && !(isRefreshing && hop.plan.awaits)) {
        telemetry.mark(caller, { _tag: "CacheHit", stale: decision.state !== "fresh" })
        const answer = fromCache(hop, decision)
        return Exit.succeed(isRefreshing ? refresh(hop, caller, answer) : answer)
      }
      if (isOffline) return missOffline(hop, caller)
      if (hop.usesCache) telemetry.mark(caller, { _tag: "CacheMiss", stored: entry !== undefined })
      return entry === undefined ? next(hop, caller) : revalidate(hop, caller)
    }

    return (hop, caller) => {
      const awaited = hop.plan.awaits?.find(({ of }) => of === mergeKeyOf(hop))
      // See the type of `Refresh.answer`.
      if (awaited) return unlessAborted(caller, awaited.answer as Effect.Effect<Answer, VolleyError>)
      const key = hop.usesCache && !unshareable.isUnstored(hop) ? hop.key : undefined
      return andThen(lookUp(caller, key), (entry) => answerFrom(entry, hop, caller))
    }
  }
