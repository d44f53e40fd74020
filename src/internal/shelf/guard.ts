import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import type { CacheError } from "../cache/store.js"
import { messageOf } from "../messageOf.js"
import type { Timers } from "../runtime/timers.js"

// A store that is down fails on every request, and one warning says as much as a thousand.
const QUIET_MILLIS = 60_000

/** Turns the failures of a cache into a warning. */
export class Guard {
  private failedAt = -Infinity

  constructor(private readonly timers: Timers) {}

  /** None if the operation failed, threw or was interrupted from within. */
  attempt<A>(operation: () => Effect.Effect<A, CacheError>): Effect.Effect<Option.Option<A>> {
    return Effect.matchCauseEffect(Effect.suspend(operation), {
      onSuccess: Effect.succeedSome,
      onFailure: (cause) => Effect.as(this.warn(Cause.squash(cause)), Option.none())
    })
  }

  warn(problem: unknown): Effect.Effect<void> {
    const now = this.timers.now()
    const isNews = now - this.failedAt >= QUIET_MILLIS
    this.failedAt = now
    if (!isNews) return Effect.void
    return Effect.logWarning(`The cache failed, and requests go on without it: ${messageOf(problem)}`)
  }
}
