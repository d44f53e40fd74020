/** Runs one call of a `Client`. */
import type * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import * as Fx from "../effect/index.js"
import { onAbort, type Signal } from "./signal.js"

/** Runs an effect on a fiber of its own, which the signal interrupts. */
export const runToExit = <A, E>(
  environment: Fx.Environment,
  effect: Effect.Effect<A, E>,
  signal: Signal | undefined
): Promise<Exit.Exit<A, E>> =>
  new Promise((resolve) => {
    const fiber = Fx.forkIn(environment, effect)
    const stopListening = onAbort(signal, () => Fx.stop(fiber))
    fiber.addObserver((exit) => {
      stopListening()
      resolve(exit)
    })
  })
