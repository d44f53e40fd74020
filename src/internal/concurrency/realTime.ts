/** Limits on waits for a store. They ignore the Clock, since a store does real I/O under a TestClock too. */
import * as Effect from "effect/Effect"
import * as Fx from "../effect/index.js"

const STEP_MILLIS = 250

/** A step that ends later than this was spent on a busy event loop, which gave the store few chances to answer. */
const MAX_LATE_MILLIS = 50

/** Such a step still counts a little, so that a hung store is noticed in a process that is always busy. */
const BUSY_STEP_MILLIS = 25

/** Calls back once the event loop has been free to hear an answer for this long. Gives what cancels that. */
export const afterRealTime = (millis: number, action: () => void): (() => void) => {
  let timer: NodeJS.Timeout

  const waitFor = (remainingMillis: number): void => {
    const stepMillis = Math.min(remainingMillis, STEP_MILLIS)
    const dueAt = performance.now() + stepMillis
    timer = setTimeout(() => {
      const wasBusy = performance.now() - dueAt > MAX_LATE_MILLIS
      const countedMillis = wasBusy ? BUSY_STEP_MILLIS : stepMillis
      if (countedMillis >= remainingMillis) action()
      else waitFor(remainingMillis - countedMillis)
    }, stepMillis)
  }

  waitFor(millis)
  return () => clearTimeout(timer)
}

/** Sleeps as `afterRealTime` counts. */
export const realSleep = (millis: number): Effect.Effect<void> =>
  Fx.callback((resume) => afterRealTime(millis, () => resume(Effect.void)))

/** Waits for an effect, but no longer than `realSleep` would sleep. It works in a finaliser too. */
export const atMost = (effect: Effect.Effect<unknown>, millis: number): Effect.Effect<void> =>
  Effect.asVoid(Effect.race(Effect.interruptible(effect), Effect.interruptible(realSleep(millis))))
