import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as FiberRef from "effect/FiberRef"
import { identity } from "effect/Function"
import type { Service } from "../Delivery.js"

export const immediate: Service = { post: identity }

/** True while a listener runs. A request that it awaits must not queue for the fiber that it occupies. */
export const insideListener = FiberRef.unsafeMake(false)

/** Runs a delivery so that its failure harms no other. */
export const runDelivery = (delivery: Effect.Effect<void>): Effect.Effect<void> =>
  Effect.catchAllCause(delivery, (cause) => Effect.logError("A response listener failed", cause))

/** Posts an action, and waits until it has run. */
export const deliver = (delivery: Service, action: Effect.Effect<void>): Effect.Effect<void> => {
  if (delivery === immediate) return action
  return Effect.flatMap(Deferred.make<void>(), (done) =>
    Effect.zipRight(delivery.post(Effect.ensuring(action, Deferred.succeed(done, undefined))), Deferred.await(done))
  )
}
