/** The Delivery service, and how the queue posts to it. */
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import { identity } from "effect/Function"
import * as Fx from "../effect/index.js"

/** What a Delivery layer provides. */
export interface Service {
  /** Takes a delivery, and sees to it that it runs once. It calls a listener or wakes a waiting caller. */
  readonly post: (delivery: Effect.Effect<void>) => Effect.Effect<void>
  /** Run when the queue closes, so that it need not wait for deliveries that are being delayed. */
  readonly stopHolding?: Effect.Effect<void> | undefined
}

export const immediate: Service = { post: identity }

/** Runs a delivery so that its failure harms no other. */
export const runDelivery = (delivery: Effect.Effect<void>): Effect.Effect<void> =>
  Fx.catchCause(delivery, (cause) => Effect.logError("A response listener failed", cause))

/** Posts an action, and waits until it has run. */
export const deliver = (delivery: Service, action: Effect.Effect<void>): Effect.Effect<void> => {
  if (delivery === immediate) return action
  return Effect.flatMap(Deferred.make<void>(), (done) =>
    Effect.andThen(delivery.post(Effect.ensuring(action, Deferred.succeed(done, undefined))), Deferred.await(done))
  )
}
