import * as Effect from "effect/Effect"
import * as Fx from "../effect/index.js"

/** Starts an effect at once, on a fiber that belongs to the queue and not to any caller. */
export type Fork = <A, E>(effect: Effect.Effect<A, E>) => Fx.Fiber<A, E>

/** Forks with the present clock, loggers and services. */
export const makeFork: Effect.Effect<Fork> = Effect.map(
  Fx.environment(),
  (given): Fork =>
    (effect) =>
      Fx.forkIn(given, effect)
)

/** Ends after real time has passed, whatever the Clock is: for waits on I/O that a TestClock must not prolong. */
const realSleep = (millis: number): Effect.Effect<void> =>
  Fx.callback((resume) => {
    const timer = setTimeout(() => resume(Effect.void), Math.min(millis, 2 ** 31 - 1))
    return () => clearTimeout(timer)
  })

/** Waits for an effect, but no longer than this in real time. */
export const atMost = (effect: Effect.Effect<unknown>, millis: number): Effect.Effect<void> =>
  Effect.asVoid(Effect.race(Effect.interruptible(effect), Effect.interruptible(realSleep(millis))))
