import * as Effect from "effect/Effect"
import { identity } from "effect/Function"
import { hash } from "node:crypto"
import type { GuardedCache } from "../cache/guardedCache.js"
import { reportOf } from "../rateLimit/report.js"
import { identityOf } from "../dispatch/rateLimits.js"
import type { OriginLimits } from "../request/settings.js"
import type { Timers } from "../concurrency/timers.js"
import type { ExchangeStage } from "./stage.js"

/** Makes the user's rate and the origin's holds count for all processes. Without the store, each goes on alone. */
export const coordinated = (
  { adaptive, rate, shared }: OriginLimits,
  cache: GuardedCache,
  timers: Timers
): ExchangeStage => {
  const { fleet } = cache.store
  if (!shared || fleet === undefined) return identity
  return (next) => (attempt) =>
    Effect.gen(function* () {
      const { hop, isPaced } = attempt
      const { rules, settings } = hop.plan
      const who = { origin: hop.origin, identity: hash("sha256", `${settings.identity}\n${identityOf(hop)}`) }
      const entered = yield* cache.guard.run(() => fleet.enter(who, rate, isPaced ? rules.maxRetryAfterMillis : 0))
      if (typeof entered !== "string" && entered.value.rateMillis + entered.value.holdMillis > 0) {
        attempt.controls.postpone(entered.value)
        return yield* Effect.interrupt
      }

      const answer = yield* next(attempt)
      if (!adaptive || answer.wire === undefined) return answer
      const { quota, waitMillis } = reportOf(answer.wire, rules.maxRetryAfterMillis, timers.wallTime())
      const holdMillis = waitMillis ?? (quota?.remaining === 0 ? quota.resetMillis : 0)
      if (holdMillis > 0 && attempt.isFirst) yield* cache.guard.run(() => fleet.hold(who, holdMillis))
      return answer
    })
}
