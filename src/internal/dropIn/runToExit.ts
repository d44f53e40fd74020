/** Runs one call of a `Client`. */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fx from "../effect/index.js"
import { onAbort, type Signal } from "./signal.js"

/**
 * Runs an effect on a fiber of its own, which the signal interrupts.
 *
 * The value is handed over beside the fiber's exit. Effect 3 keeps its root fibers in a Set, whose outgrown tables would
 * keep every response alive until the next full collection.
 */
export const runToExit = <A, E>(
  environment: Fx.Environment,
  effect: Effect.Effect<A, E>,
  signal: Signal | undefined
): Promise<Exit.Exit<A, E>> =>
  new Promise((resolve) => {
    const handOver = (value: A) => {
      resolve(Exit.succeed(value))
      return Exit.void
    }
    const fiber = Fx.forkIn(environment, Effect.flatMap(effect, handOver))
    const stopListening = onAbort(signal, () => Fx.stop(fiber))
    fiber.addObserver((exit) => {
      stopListening()
      if (Exit.isFailure(exit)) resolve(Exit.failCause(exit.cause))
    })
  })
