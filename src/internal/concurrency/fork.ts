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

type AnyFiber = Fx.Fiber<unknown, unknown>

const dependants = new WeakMap<AnyFiber, Set<AnyFiber>>()

const startKeeping = (owner: AnyFiber): Set<AnyFiber> => {
  const fibers = new Set<AnyFiber>()
  dependants.set(owner, fibers)
  owner.addObserver(() => fibers.forEach(Fx.stop))
  return fibers
}

/** Interrupts a fiber when its owner ends, as if the owner had forked it. */
export const stopWith = (owner: AnyFiber, fiber: AnyFiber): void => {
  if (Fx.poll(fiber) !== undefined) return
  const fibers = dependants.get(owner) ?? startKeeping(owner)
  fibers.add(fiber)
  fiber.addObserver(() => fibers.delete(fiber))
}
