/**
 * Ends a caller early, for a cancel or a deadline.
 *
 * This is a short cut. Interruption goes fiber by fiber, so while a thousand requests were being interrupted, the slots
 * of the first would go to the last. A flag that every wait obeys cancels them all in one step.
 */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type { VolleyError } from "../../VolleyError.js"
import * as Fx from "../effect/index.js"
import { type Caller, type Facts, factsOf } from "./caller.js"
import { keepingAsyncScope } from "./context.js"

const stopWaiting = (caller: Caller): void => {
  const { waiting } = caller
  caller.waiting = undefined
  waiting?.leave()
}

/**
 * `Effect.async` for a caller, which also fails when the caller is aborted. Every wait of a caller is one of these.
 * `enter` puts the caller in some line, and gives what takes it out again.
 */
export const wait = <A, E = never>(
  caller: Caller,
  enter: (resume: (outcome: Effect.Effect<A, E>) => void) => () => void
): Effect.Effect<A, E | VolleyError> =>
  Fx.callback<A, E | VolleyError>((resumeFiber) => {
    if (caller.aborted !== undefined) return resumeFiber(Exit.fail(caller.aborted))

    let isOver = false
    const resume = (outcome: Effect.Effect<A, E | VolleyError>) => {
      if (isOver) return
      isOver = true
      caller.waiting = undefined
      // Whoever ends the wait may be running for another caller, whose AsyncLocalStorage stores must stay behind.
      caller.context.asyncScope.runInAsyncScope(resumeFiber, undefined, outcome)
    }
    const leave = enter(resume)
    if (isOver) return

    caller.waiting = { leave, resume }
    // User code that `enter` has called may have cancelled its own request.
    if (caller.aborted !== undefined) failWait(caller, caller.aborted)
    return () => {
      isOver = true
      stopWaiting(caller)
    }
  })

const failWait = (caller: Caller, error: VolleyError): void => {
  const { waiting } = caller
  stopWaiting(caller)
  waiting?.resume(Exit.fail(error))
}

/** Runs an effect, such as a parser, so that an abort ends that too. It costs a race, so it is not for every request. */
export const unlessAborted = <A, E, R>(
  caller: Caller,
  effect: Effect.Effect<A, E, R>
): Effect.Effect<A, E | VolleyError, R> => {
  const aborted = wait<never>(caller, () => () => {})
  return keepingAsyncScope(
    caller.context,
    Effect.raceFirst(Effect.interruptible(aborted), Effect.interruptible(effect))
  )
}

/** Fails the caller's present wait, and every later one. */
export const abort = (caller: Caller, errorOf: (facts: Facts) => VolleyError): void => {
  const { waiting } = caller
  // Leaving its flight adds up the caller's network time, which the error reports.
  stopWaiting(caller)
  const error = errorOf(factsOf(caller))
  caller.aborted = error
  caller.body?.cancel(error)
  waiting?.resume(Exit.fail(error))
}

/** Lets a caller whose deadline has passed be given a stale response. It may not ask the network again. */
export const clearDeadlineError = (caller: Caller): void => {
  if (caller.aborted?._tag !== "TimeoutError") return
  caller.missedDeadline = caller.aborted
  caller.aborted = undefined
}
