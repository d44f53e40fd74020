/** The retry loop. A flight gets a fiber for it once its first attempt has failed. */
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type { UserCode } from "../caller/userCode.js"
import type { Timers } from "../concurrency/timers.js"
import * as Fx from "../effect/index.js"
import type { Attempts } from "./attempt.js"
import type { Failure } from "./failure.js"
import { complete, deadlineOf, firstCallerOf, type Flight } from "./flight.js"
import { firstRetryState, nextRetryState, type RetryState } from "./retryState.js"

export const makeRetry = (attempts: Attempts, userCode: UserCode, timers: Timers) => {
  /** The policy's Schedule and `retryOn` are user code. */
  const askPolicy = (flight: Flight, state: RetryState, failure: Failure) => {
    const caller = firstCallerOf(flight)
    if (caller === undefined) return Effect.interrupt
    return userCode.run(caller.context, () => nextRetryState(flight.hop.plan.rules, state, failure, timers))
  }

  /** A refusal says more than the timeout that would end this wait. */
  const outlastsDeadline = (flight: Flight, next: RetryState, { askedMillis }: Failure): boolean =>
    askedMillis !== undefined && timers.now() + next.pauseMillis > deadlineOf(flight)

  const announce = (flight: Flight, next: RetryState, { error, wasSkipped }: Failure): void => {
    if (!wasSkipped) {
      flight.hop.plan.settings.metrics.countRetry()
      attempts.mark(flight, { _tag: "Retrying", after: error._tag, pause: Duration.millis(next.pauseMillis) })
    }
    if (next.isHeld) {
      flight.heldUntil = timers.now() + next.pauseMillis
      flight.hop.plan.item?.onChange("held")
    }
    if (next.isHeld || wasSkipped) {
      for (const caller of flight.callers.keys()) caller.wasHeld = true
    }
  }

  /** Gives the attempt's failure. Any other outcome completes the flight, which interrupts this fiber. */
  const attempt = (flight: Flight, timeoutMillis: number): Effect.Effect<Failure> =>
    Fx.suspended((resume) => attempts.start(flight, timeoutMillis, (failure) => resume(Exit.succeed(failure))))

  const retry = (flight: Flight, state: RetryState, failure: Failure): Effect.Effect<void> =>
    Effect.gen(function* () {
      const next = yield* askPolicy(flight, state, failure)
      if (next === undefined || outlastsDeadline(flight, next, failure))
        return attempts.giveUp(flight, state.timeoutMillis)

      announce(flight, next, failure)
      // A wait that holds the other requests too is spent in line, where the request keeps its place.
      if (!failure.verdict.isHeld) yield* timers.sleep(next.pauseMillis)

      const nextFailure = yield* attempt(flight, next.timeoutMillis)
      return yield* retry(flight, next, nextFailure)
    })

  /** A policy that throws fails the flight's callers with that defect. */
  return (flight: Flight, firstFailure: Failure): Effect.Effect<void> =>
    Fx.catchCause(retry(flight, firstRetryState(flight.hop.plan.rules), firstFailure), (cause) =>
      Effect.sync(() => complete(flight, Exit.failCause(cause)))
    )
}
