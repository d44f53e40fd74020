/** A condition variable: fibers wait until some plain state is as they need it. */
import * as Effect from "effect/Effect"
import { AsyncResource } from "node:async_hooks"
import * as Fx from "../effect/index.js"

export const makeCondition = () => {
  const checks = new Set<() => void>()
  return {
    /** To be called after each change of the state. */
    notify: (): void => checks.forEach((check) => check()),
    until: (holds: () => boolean): Effect.Effect<void> =>
      Fx.callback((resume) => {
        // The fiber goes on with its own AsyncLocalStorage stores, and not those of whoever changed the state.
        const asyncScope = new AsyncResource("effect-volley")
        const check = () => {
          if (holds() && checks.delete(check)) asyncScope.runInAsyncScope(resume, undefined, Effect.void)
        }
        checks.add(check)
        check()
        return () => {
          checks.delete(check)
        }
      })
  }
}
