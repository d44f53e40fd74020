import * as Effect from "effect/Effect"
import * as Fx from "../effect/index.js"

/** Lets fibers wait for a condition on plain state. */
export const makeCondition = () => {
  const checks = new Set<() => void>()
  return {
    /** To be called after each change of the state. */
    notify: (): void => checks.forEach((check) => check()),
    until: (holds: () => boolean): Effect.Effect<void> =>
      Fx.callback((resume) => {
        const check = () => {
          if (holds() && checks.delete(check)) resume(Effect.void)
        }
        checks.add(check)
        check()
        return () => {
          checks.delete(check)
        }
      })
  }
}
