/** Answers from the cache where HTTP allows it: at once, while refreshing, or in place of an error. */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { CacheMissError, type VolleyError } from "../../VolleyError.js"
import type { GuardedCache } from "../cache/guardedCache.js"
import type { Entry } from "../cache/store.js"
import { type Caller, factsOf, withTotals } from "../caller/caller.js"
import { clearDeadlineError, unlessAborted } from "../caller/cancel.js"
import { keepingAsyncScope } from "../caller/context.js"
import type { Timers } from "../concurrency/timers.js"
import { type Answer, bareMessage, fromCache, makeAnswer, type Refresh } from "../description/answer.js"
import type { LookUp } from "../dispatch/cacheDispatcher.js"
import { andThen } from "../effect/eager.js"
import type { Refreshes } from "../flight/refreshes.js"
import { isRedirect } from "../http/redirect.js"
import { decide, decideOnError, isOutage } from "../http/reuse.js"
import { asStored, type Hop, mergeKeyOf, withPlan } from "../request/hop.js"
import { mayResend } from "../request/resend.js"
import type { Telemetry } from "../telemetry/telemetry.js"
import type { Send, Stage } from "./stage.js"
import type { Unshareable } from "./state/unshareable.js"

interface Parts {
  readonly cache: GuardedCache
  readonly lookUp: LookUp
  readonly refreshes: Refreshes
  readonly unshareable: Unshareable
  readonly telemetry: Telemetry
  readonly timers: Timers
}

type Answering = Effect.Effect<Answer, VolleyError>

const isUnreachable = ({ _tag }: VolleyError): boolean =>
  _tag === "TimeoutError" || _tag === "NoConnectionError" || _tag === "NetworkError"

const missOffline = (hop: Hop, caller: Caller): Answering => {
  // RFC 9111 §5.2.1.7
  if (hop.mode !== "only-if-cached") return Exit.succeed(makeAnswer(hop, bareMessage(504), "cache"))
  const reason = 'nothing is stored for it, and the cache mode "only-if-cached" forbids the network'
  return Exit.fail(new CacheMissError({ ...factsOf(caller), reason }))
}

/** A write's refresh was its one sending, so it stands though the token or the cookies have changed since. */
const isRefreshOf = (hop: Hop, { href, mergeKey, method }: Refresh): boolean =>
  mayResend(hop, "in doubt") ? mergeKey === mergeKeyOf(hop) : method === hop.method && href === hop.href

/** The refresh that a caller has come back for. Each is given once, or a token's retry would get the same 401 for ever. */
const takeAwaitedRefresh = (hop: Hop): Refresh | undefined => {
  const { awaitedRefreshes = [] } = hop.plan
  const index = awaitedRefreshes.findIndex((refresh) => isRefreshOf(hop, refresh))
  return index < 0 ? undefined : awaitedRefreshes.splice(index, 1)[0]
}

export const cached =
  ({ cache, lookUp, refreshes, telemetry, timers, unshareable }: Parts): Stage =>
  (next) => {
    /** RFC 5861 §4. The entry is read again, since it may have been invalidated meanwhile. */
    const serveStale = (hop: Hop, caller: Caller, otherwise: Answering): Answering =>
      Effect.flatMap(keepingAsyncScope(caller.context, cache.get(hop.key)), (entry) => {
        const now = timers.wallTime()
        const decision = decide(hop, entry?.responses ?? [], now)
        const stale = decision._tag === "Miss" ? undefined : decideOnError(hop, decision.stored, now)
        if (stale === undefined) return otherwise
        // Past the deadline, a redirect would only lead to more waiting.
        if (caller.aborted !== undefined && isRedirect(stale.message)) return otherwise
        caller.body?.cancel()
        clearDeadlineError(caller)
        return Exit.succeed(withTotals(fromCache(hop, stale), caller))
      })

    const revalidate: Send = (hop, caller) => {
      const fetch = next(asStored(hop), caller)
      if (hop.mode === "reload") return fetch
      return Effect.matchEffect(fetch, {
        onFailure: (error) => (isUnreachable(error) ? serveStale(hop, caller, Exit.fail(error)) : Exit.fail(error)),
        onSuccess: (answer) =>
          isOutage(hop, answer.message) ? serveStale(hop, caller, Exit.succeed(answer)) : Exit.succeed(answer)
      })
    }

    const startRefresh = (hop: Hop, caller: Caller, answer: Answer): Answer => {
      const whole = hop.plan.bodyMode === "whole" ? hop : withPlan(hop, { bodyMode: "whole" })
      const send = hop.plan.wantsRefresh ? revalidate : next
      const refreshed = refreshes.start(hop, caller, (background) => send(asStored(whole), background))
      if (refreshed === undefined) return { ...answer, refreshes: [] }
      const { href, method } = hop
      return { ...answer, refreshes: [{ mergeKey: mergeKeyOf(hop), method, href, answer: refreshed }] }
    }

    const answerFrom = (entry: Entry | undefined, hop: Hop, caller: Caller): Answering => {
      const isOffline = hop.mode === "only-if-cached" || hop.directives.onlyIfCached
      const decision = entry && hop.mode !== "reload" ? decide(hop, entry.responses, timers.wallTime()) : undefined

      if (decision?._tag === "Serve") {
        const needsRefresh = decision.state === "refreshing" && !isOffline
        // This caller has seen the stale response, and its refresh was sent under another token or did not count.
        const hasSeenIt = needsRefresh && hop.plan.awaitedRefreshes !== undefined
        if (hasSeenIt && mayResend(hop, "in doubt")) return revalidate(hop, caller)

        telemetry.mark(caller, { _tag: "CacheHit", stale: decision.state !== "fresh" })
        const answer = fromCache(hop, decision)
        return Exit.succeed(needsRefresh && !hasSeenIt ? startRefresh(hop, caller, answer) : answer)
      }

      if (isOffline) return missOffline(hop, caller)
      if (hop.usesCache) telemetry.mark(caller, { _tag: "CacheMiss", stored: entry !== undefined })
      return entry === undefined ? next(hop, caller) : revalidate(hop, caller)
    }

    const lookUpAndAnswer: Send = (hop, caller) => {
      const key = hop.usesCache && !unshareable.isUnstored(hop) ? hop.key : undefined
      return andThen(lookUp(caller, key), (entry) => answerFrom(entry, hop, caller))
    }

    return (hop, caller) => {
      const refresh = takeAwaitedRefresh(hop)
      if (refresh === undefined) return lookUpAndAnswer(hop, caller)
      // See the type of `Refresh.answer`.
      return Effect.flatMap(unlessAborted(caller, refresh.answer as Answering), (answer) => {
        const refusedOldCredentials = answer.message.status === 401 && refresh.mergeKey !== mergeKeyOf(hop)
        return refusedOldCredentials ? lookUpAndAnswer(hop, caller) : Exit.succeed(answer)
      })
    }
  }
