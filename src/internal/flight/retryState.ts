/** The one place where a policy's Schedule is driven. */
import * as Effect from "effect/Effect"
import type { Timers } from "../concurrency/timers.js"
import type { Rules, VolleyError } from "../description/types.js"
import * as Fx from "../effect/index.js"
import { askedWaitMillis } from "../http/rateLimit.js"
import type { Verdict } from "../dispatch/job.js"

/** How far a request has come through its policy, and what that means for its next attempt. */
export interface RetryState {
  /** The wait before it. */
  readonly pauseMillis: number
  readonly timeoutMillis: number
  readonly scheduleState: unknown
  /** The Schedule's clock is this plus the elapsed time. It starts at the wall time, and never jumps. */
  readonly epoch: number | undefined
  /** What its refusals for pace have cost it so far. */
  readonly excused: number
  /** The origin, and not the policy, is the reason for the pause. */
  readonly isHeld: boolean
}

/** A request may be refused for pace at no cost to its retries, until these prices add up to the budget. */
const PRICES = { "swept up": 0.25, crowded: 1, alone: 2, "singled out": 2, counts: Infinity }
const BUDGET = 8

const STEP_ASIDE_MILLIS = 50

const pauseAfter = (verdict: Verdict, asked: number | undefined, excused: number): number => {
  if (asked && verdict === "alone") return asked
  // The one that brought on a hold is back in line before it ends, and so has the best chance.
  if (asked && verdict === "crowded") return asked - 1
  // It lets the others go first, which shows whether they are refused too.
  return (asked ?? 0) + STEP_ASIDE_MILLIS * 2 ** Math.min(Math.ceil(excused), 4)
}

export const firstRetryState = ({ timeoutMillis }: Rules): RetryState => ({
  pauseMillis: 0,
  timeoutMillis,
  scheduleState: undefined,
  epoch: undefined,
  excused: 0,
  isHeld: false
})

/** The state for the attempt after one that ended with this error, or undefined to give up. */
export const nextRetryState = (
  rules: Rules,
  state: RetryState,
  error: VolleyError,
  timers: Timers,
  verdict: Verdict = "counts"
): Effect.Effect<RetryState | undefined> =>
  Effect.suspend((): Effect.Effect<RetryState | undefined> => {
    const asked = "response" in error ? askedWaitMillis(error.response, timers.wallTime()) : undefined
    if (!rules.retryOn(error) || (asked ?? 0) > rules.maxRetryAfterMillis) return Effect.succeed(undefined)
    const excused = state.excused + PRICES[verdict]
    if (excused <= BUDGET) {
      return Effect.succeed({ ...state, excused, isHeld: true, pauseMillis: pauseAfter(verdict, asked, excused) })
    }
    const epoch = state.epoch ?? timers.wallTime() - timers.now()
    return Effect.map(Fx.step(rules.schedule, state.scheduleState, epoch + timers.now(), error), (next) => {
      if (next === undefined) return undefined
      const timeoutMillis = state.timeoutMillis * (1 + rules.backoffMultiplier)
      return {
        ...state,
        pauseMillis: asked ?? next.pauseMillis,
        timeoutMillis,
        scheduleState: next.state,
        epoch,
        isHeld: asked !== undefined
      }
    })
  })
