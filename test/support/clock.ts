import { Clock, Effect } from "effect"

/** The TestClock with a wall time that can jump, while elapsed time and sleeps go on as before. */
export const makeWallClock = Effect.clockWith((base) => {
  const elapsedMillis = () => base.unsafeCurrentTimeMillis?.() ?? base.currentTimeMillisUnsafe()
  let offsetMillis = Date.UTC(2030, 0, 1)
  const clock = {
    [Clock.ClockTypeId]: Clock.ClockTypeId,
    unsafeCurrentTimeMillis: () => elapsedMillis() + offsetMillis,
    unsafeCurrentTimeNanos: () => BigInt(elapsedMillis()) * 1_000_000n,
    currentTimeMillis: Effect.sync(() => clock.unsafeCurrentTimeMillis()),
    currentTimeNanos: Effect.sync(() => clock.unsafeCurrentTimeNanos()),
    sleep: (duration) => base.sleep(duration)
  }
  return Effect.succeed({
    provideTo: (effect) => Effect.withClock(effect, clock),
    jump: (millis) => Effect.sync(() => (offsetMillis += millis))
  })
})
