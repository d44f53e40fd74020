/** The testers of `@effect/vitest` for Effect 3, on Effect 4. */
import * as Effect from "effect/Effect"
import * as TestClock from "effect/testing/TestClock"
import { it as plain } from "vitest"

export * from "vitest"

const testerOf = (prepare) => {
  const run = (effect, { signal }) => Effect.runPromise(prepare(Effect.scoped(effect)), { signal })
  return Object.assign((name, test, timeout) => plain(name, (context) => run(Effect.suspend(test), context), timeout), {
    each: (cases) => (name, test) =>
      plain.for(cases)(name, (args, context) =>
        run(
          Effect.suspend(() => test(args)),
          context
        )
      )
  })
}

const [timeless, live] = [testerOf(Effect.provide(TestClock.layer())), testerOf((effect) => effect)]

export const it = Object.assign((...args) => plain(...args), {
  each: plain.each.bind(plain),
  effect: timeless,
  scoped: timeless,
  live,
  scopedLive: live
})
