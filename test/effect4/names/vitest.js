/** The testers of `@effect/vitest` for Effect 3, on Effect 4. */
import * as Effect from "effect/Effect"
import * as TestClock from "effect/testing/TestClock"
import { it as plain } from "vitest"
import { exceptions } from "../exceptions.js"

export * from "vitest"

const testerOf = (prepare, isSkipped = false) => {
  const run = (test, { signal }) => Effect.runPromise(prepare(Effect.scoped(Effect.suspend(test))), { signal })
  const base = (name) => plain.skipIf(isSkipped || Object.keys(exceptions).some((start) => name.startsWith(start)))
  return Object.assign(
    (name, test, timeout) => base(name)(name, (context) => run(() => test(context), context), timeout),
    {
      each: (cases) => (name, test) =>
        base(name).for(cases)(name, (args, context) => run(() => test(args, context), context)),
      skipIf: (condition) => testerOf(prepare, condition)
    }
  )
}

const [timeless, live] = [testerOf(Effect.provide(TestClock.layer())), testerOf((effect) => effect)]

export const it = Object.assign((...args) => plain(...args), {
  each: plain.each.bind(plain),
  effect: timeless,
  scoped: timeless,
  live,
  scopedLive: live
})
