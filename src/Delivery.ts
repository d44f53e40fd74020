/** Decides when, and on which fiber, outcomes reach their callers. */
import * as Context from "effect/Context"
import type * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Queue from "effect/Queue"
import * as check from "./internal/check.js"
import { immediate, runDelivery } from "./internal/delivery.js"
import type { InvalidRequestError } from "./VolleyError.js"

/** What a Delivery layer provides. */
export interface Service {
  /** Takes a delivery, and sees to it that it runs once. It calls a listener or wakes a waiting caller. */
  readonly post: (delivery: Effect.Effect<void>) => Effect.Effect<void>
}

/** The tag of the Delivery service. */
export class Delivery extends Context.Tag("effect-volley/Delivery")<Delivery, Service>() {}

/** Each outcome reaches its caller as soon as it is parsed, on the caller's own fiber. */
export const layerImmediate: Layer.Layer<Delivery> = Layer.succeed(Delivery, immediate)

/** One fiber that waits for a delivery, lets more `gather`, and runs them all in order. */
const onOneFiber = (gather: Effect.Effect<void>) =>
  Effect.gen(function* () {
    const doorbell = yield* Queue.dropping<void>(1)
    let posted: Array<Effect.Effect<void>> = []
    let open = true
    const flush = Effect.suspend(() => {
      const batch = posted
      posted = []
      return Effect.forEach(batch, runDelivery, { discard: true })
    })
    // Added first, so that it runs once the fiber has stopped: nothing posted is lost.
    yield* Effect.addFinalizer(() => {
      open = false
      return flush
    })
    const round = Effect.all([Queue.take(doorbell), gather, Queue.poll(doorbell), Effect.uninterruptible(flush)])
    yield* Effect.forkScoped(Effect.interruptible(Effect.forever(round)))
    return Delivery.of({
      post: (delivery) =>
        Effect.suspend(() => {
          if (!open) return runDelivery(delivery)
          posted.push(delivery)
          return Effect.asVoid(Queue.offer(doorbell, undefined))
        })
    })
  })

/** One fiber runs every delivery, one at a time and in order, as Android's main thread does for Volley. */
export const layerSerial: Layer.Layer<Delivery> = Layer.scoped(Delivery, onOneFiber(Effect.void))

/** Like `layerSerial`, but the first outcome waits for `window`, and all that came meanwhile go out with it. */
export const layerBatched = (window: Duration.DurationInput): Layer.Layer<Delivery, InvalidRequestError> =>
  Layer.scoped(
    Delivery,
    Effect.flatMap(
      check.checked(() => check.millis("window", window)),
      (millis) => onOneFiber(Effect.sleep(millis))
    )
  )
