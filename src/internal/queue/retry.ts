/** The one place where a policy's Schedule is driven. */
import * as Effect from "effect/Effect"
import type { ScheduleDecision } from "effect/ScheduleDecision"
import * as ScheduleIntervals from "effect/ScheduleIntervals"
import type { Rules, VolleyError } from "../description/types.js"
import { retryAfterMillis } from "../http/retry.js"

/** The terms of one attempt, which hold how far its request has come through the policy. */
export interface Terms {
  /** The wait before it. */
  readonly pauseMillis: number
  readonly timeoutMillis: number
  readonly state: unknown
}

export const firstTerms = ({ schedule, timeoutMillis }: Rules): Terms => ({
  pauseMillis: 0,
  timeoutMillis,
  state: schedule.initial
})

/** The terms of the attempt after one that ended with this error, or undefined to give up. */
export const nextTerms = (
  rules: Rules,
  terms: Terms,
  error: VolleyError,
  now: number
): Effect.Effect<Terms | undefined> =>
  Effect.suspend(() => {
    const asked = "response" in error ? retryAfterMillis(error.response.headers, now) : undefined
    if (!rules.retryOn(error) || (asked ?? 0) > rules.maxRetryAfterMillis) return Effect.succeed(undefined)
    return Effect.map(
      rules.schedule.step(now, error, terms.state),
      ([state, , decision]: readonly [unknown, unknown, ScheduleDecision]) => {
        if (decision._tag === "Done") return undefined
        const pauseMillis = asked ?? Math.max(0, ScheduleIntervals.start(decision.intervals) - now)
        return { pauseMillis, timeoutMillis: terms.timeoutMillis * (1 + rules.backoffMultiplier), state }
      }
    )
  })
