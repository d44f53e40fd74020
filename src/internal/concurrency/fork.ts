/** Starts fibers from plain callbacks. */
import * as Effect from "effect/Effect"
import * as Fx from "../effect/index.js"

/** Starts an effect at once, on a fiber that belongs to the queue and not to any caller. */
export type Fork = <A, E>(effect: Effect.Effect<A, E>) => Fx.Fiber<A, E>

/** Forks with the present clock, loggers and services. */
export const makeFork: Effect.Effect<Fork> = Fx.withFiber((fiber) => {
  const environment = Fx.environmentOf(fiber)
  return Effect.succeed<Fork>((effect) => Fx.forkIn(environment, effect))
})
