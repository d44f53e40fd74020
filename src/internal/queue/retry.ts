import * as Effect from "effect/Effect"
import * as ScheduleIntervals from "effect/ScheduleIntervals"
import type { Rules } from "../../RetryPolicy.js"
import type { VolleyError } from "../../VolleyError.js"
import { retryAfterMillis } from "../http/retry.js"

/** One request's way through a stateless policy's schedule. */
export class Retries {
  private state: unknown

  constructor(private readonly rules: Rules) {
    this.state = rules.schedule.initial
  }

  /** How long to pause before the next attempt, or undefined to give up. */
  next(error: VolleyError, now: number): Effect.Effect<number | undefined> {
    return Effect.suspend(() => {
      const { maxRetryAfterMillis, retryOn, schedule } = this.rules
      const asked = "response" in error ? retryAfterMillis(error.response.headers, now) : undefined
      if (!retryOn(error) || (asked ?? 0) > maxRetryAfterMillis) return Effect.succeed(undefined)
      return Effect.map(schedule.step(now, error, this.state), ([state, , decision]) => {
        this.state = state
        if (decision._tag === "Done") return undefined
        return asked ?? Math.max(0, ScheduleIntervals.start(decision.intervals) - now)
      })
    })
  }
}
