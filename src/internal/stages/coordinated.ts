/** Makes the user's rate and the origin's holds count for all the processes that share a store. */
import * as Effect from "effect/Effect"
import { identity } from "effect/Function"
import { hash } from "node:crypto"
import type { GuardedCache } from "../cache/guardedCache.js"
import { isSharedByRoute } from "../rateLimit/hold.js"
import { routeOf } from "../rateLimit/route.js"
import type { Signal } from "../rateLimit/limiter.js"
import { signalOf } from "../rateLimit/signal.js"
import type { OriginLimits } from "../request/settings.js"
import type { Timers } from "../concurrency/timers.js"
import type { ExchangeStage } from "./stage.js"

const holdMillisOf = (signal: Signal): number => {
  if (signal._tag === "Refused") return signal.waitMillis
  if (signal._tag !== "Accepted" || signal.quota?.remaining !== 0) return 0
  return Math.min(signal.quota.resetMillis ?? 0, signal.quota.refillMillis)
}

/** While the store cannot be reached, each process goes on alone. */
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
      const sender = `${settings.identity}\n${attempt.controls.rateLimitKey}`
      const { resource } = routeOf(`${sender}\n`, hop.url.pathname)
      const who = { origin: hop.origin, identity: hash("sha256", sender), route: hash("sha256", resource) }
      const entered = yield* cache.guard.run(() => fleet.enter(who, rate, isPaced ? rules.maxRetryAfterMillis : 0))
      if (typeof entered !== "string" && entered.value.rateMillis + entered.value.holdMillis > 0) {
        attempt.controls.postpone(entered.value)
        return yield* Effect.interrupt
      }

      const answer = yield* next(attempt)
      if (!adaptive || answer.wire === undefined) return answer
      const holdMillis = holdMillisOf(signalOf(answer, rules, timers.wallTime()))
      const isShared = holdMillis > 0 && holdMillis <= rules.maxRetryAfterMillis
      const held = { origin: who.origin, identity: isSharedByRoute(holdMillis) ? who.route : who.identity }
      if (isShared && attempt.isFirst) yield* cache.guard.run(() => fleet.hold(held, holdMillis))
      return answer
    })
}
