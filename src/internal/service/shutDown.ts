/** Closes a queue: fails its callers, and gives refreshes and cache writes their grace. */
import * as Effect from "effect/Effect"
import { atMost, realSleep } from "../concurrency/realTime.js"
import type { Core } from "../pipeline.js"
import type { BatchHost } from "../batch/host.js"

/** A Clock that has not moved in this much real time is a TestClock, whose test has ended. */
const STANDSTILL_MILLIS = 500

/** Refreshes wait on the Clock, so they will not end if it stands still. Cache writes need only real time. */
const giveUpRefreshesAtStandstill = ({ refreshes, timers }: Core): Effect.Effect<never> =>
  Effect.forever(
    Effect.gen(function* () {
      const before = timers.now()
      yield* realSleep(STANDSTILL_MILLIS)
      if (timers.now() === before) yield* refreshes.giveUp("all")
    })
  )

export const shutDown = (core: Core, batches: BatchHost): Effect.Effect<void> =>
  Effect.gen(function* () {
    // A batch waits for its writes, which would be left in doubt if they were cancelled.
    for (const stops of [batches.running, batches.nested]) {
      if (stops.size > 0) yield* Effect.all([...stops], { concurrency: "unbounded" })
    }

    const { callers, delivery, dispatchers, refreshes, settings, stopRetrying, work } = core
    callers.close()
    stopRetrying()
    if (dispatchers.isPaused()) yield* refreshes.giveUp("unsent")
    if (delivery.stopHolding !== undefined) {
      // It may run listeners, so it gets no more time than any other work.
      work.begin()
      core.fork(delivery.stopHolding).addObserver(work.end)
    }

    if (!work.isIdle()) {
      const graceMillis = settings.shutdownGraceMillis
      const endings = [work.awaitIdle, Effect.sleep(graceMillis), giveUpRefreshesAtStandstill(core)]
      // Under a TestClock the grace ends when a test says so, or else in real time.
      yield* atMost(Effect.raceAll(endings), graceMillis)
    }
    yield* refreshes.giveUp("all")
  })
