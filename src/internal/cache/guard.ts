/** Makes a store's operations safe to rely on: each one ends, and a failure is only a warning. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Fx from "../effect/index.js"
import type { Fork } from "../concurrency/fork.js"
import { afterRealTime } from "../concurrency/realTime.js"
import { messageOf } from "../description/messageOf.js"
import type { CacheError } from "./store.js"

// A store that is down fails on every request, and one warning says as much as a thousand.
const QUIET_MILLIS = 60_000

export const MAX_OPERATION_MILLIS = 5000

export type Ending<A> = { readonly value: A } | "failed" | "hung"

type Operation<A> = () => Effect.Effect<A, CacheError>

export const makeGuard = (fork: Fork, now: () => number) => {
  let failedAt = -Infinity

  const warn = (problem: unknown): void => {
    const isNews = now() - failedAt >= QUIET_MILLIS
    failedAt = now()
    if (isNews) fork(Effect.logWarning(`The cache failed, and requests go on without it: ${messageOf(problem)}`))
  }

  /** Runs it on a fiber of its own, so that one which cannot be interrupted holds nobody. Gives what stops it. */
  const start = <A>(operation: Operation<A>, done: (ending: Ending<A>) => void, millis = MAX_OPERATION_MILLIS) => {
    const fiber = fork(Effect.suspend(operation))
    let isOver = false
    const cancelTimer = afterRealTime(millis, () => {
      warn(`an operation took more than ${millis} ms`)
      stop()
      done("hung")
    })
    const stop = () => {
      isOver = true
      cancelTimer()
      Fx.stop(fiber)
    }
    fiber.addObserver((exit) => {
      if (isOver) return
      cancelTimer()
      if (exit._tag === "Failure") warn(Cause.squash(exit.cause))
      done(exit._tag === "Success" ? exit : "failed")
    })
    return stop
  }

  const run = <A>(operation: Operation<A>, millis?: number): Effect.Effect<Ending<A>> =>
    Fx.callback((resume) => start(operation, (ending) => resume(Effect.succeed(ending)), millis))

  return { warn, start, run }
}

export type Guard = ReturnType<typeof makeGuard>
