/** Decides when, and on which fiber, outcomes reach their callers. */
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Queue from "effect/Queue"
import * as check from "./internal/description/check.js"
import * as Fx from "./internal/effect/index.js"
import type { DurationInput } from "./internal/effect/index.js"
import { immediate, runDelivery, type Service } from "./internal/caller/delivery.js"
import type { InvalidRequestError } from "./VolleyError.js"

export type { Service }

/** The tag of the Delivery service. */
export class Delivery extends Fx.Tag("effect-volley/Delivery")<Delivery, Service>() {}

/** Each outcome reaches its caller as soon as it is parsed, on the caller's own fiber. */
export const layerImmediate: Layer.Layer<Delivery> = Layer.succeed(Delivery, immediate)

/** One fiber that waits for a delivery, lets more gather for a while, and runs them all in order. */
const onOneFiber = (windowMillis: number) =>
  Effect.gen(function* () {
    const wakeUps = yield* Queue.dropping<void>(1)
    const closing = yield* Fx.makeLatch()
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
    const gather = windowMillis === 0 ? Effect.void : Effect.race(Effect.sleep(windowMillis), closing.await)
    const round = Effect.all([Queue.take(wakeUps), gather, Queue.poll(wakeUps), Effect.uninterruptible(flush)])
    yield* Effect.forkScoped(Effect.interruptible(Effect.forever(round)))
    return Delivery.of({
      stopHolding: Effect.asVoid(closing.open),
      post: (delivery) =>
        Effect.suspend(() => {
          if (!open) return runDelivery(delivery)
          posted.push(delivery)
          return Effect.asVoid(Queue.offer(wakeUps, undefined))
        })
    })
  })

/** One fiber runs every delivery, one at a time and in order, as Android's main thread does for Volley. */
export const layerSerial: Layer.Layer<Delivery> = Fx.layerScoped(Delivery, onOneFiber(0))

/** Like `layerSerial`, but the first outcome waits for `window`, and all that came meanwhile go out with it. */
export const layerBatched = (window: DurationInput): Layer.Layer<Delivery, InvalidRequestError> =>
  Fx.layerScoped(
    Delivery,
    Effect.flatMap(
      check.checked(() => check.millis("window", window)),
      onOneFiber
    )
  )
