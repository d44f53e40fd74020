/** The one place where a policy's Schedule is driven. */
import * as Effect from "effect/Effect"
import type { Timers } from "../concurrency/timers.js"
import type { Rules, VolleyError } from "../description/types.js"
import * as Fx from "../effect/index.js"
import type { Verdict } from "../rateLimit/blame.js"

/** How far a request has come through its policy, and what that means for its next attempt. */
export interface RetryState {
  /** The wait before it. */
  readonly pauseMillis: number
  readonly timeoutMillis: number
  readonly scheduleState: unknown
  /** The Schedule's clock is this plus the elapsed time. It starts at the wall time, and never jumps. */
  readonly epoch: number | undefined
  /** The origin, and not the policy, is the reason for the pause. */
  readonly isHeld: boolean
}

export const firstRetryState = ({ timeoutMillis }: Rules): RetryState => ({
  pauseMillis: 0,
  timeoutMillis,
  scheduleState: undefined,
  epoch: undefined,
  isHeld: false
})

interface Ending {
  readonly error: VolleyError
  /** The wait that the origin has asked for. */
  readonly askedMillis?: number | undefined
  readonly verdict?: Verdict
}

/** The state for the attempt after one that ended in this way, or undefined to give up. */
export const nextRetryState = (
  rules: Rules,
  state: RetryState,
  { askedMillis: asked, error, verdict }: Ending,
  timers: Timers
): Effect.Effect<RetryState | undefined> =>
  Effect.suspend((): Effect.Effect<RetryState | undefined> => {
    if (!rules.retryOn(error) || (asked ?? 0) > rules.maxRetryAfterMillis) return Effect.succeed(undefined)
    if (verdict?.isFree === true) return Effect.succeed({ ...state, isHeld: true, pauseMillis: verdict.pauseMillis })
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
