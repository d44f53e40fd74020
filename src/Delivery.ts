/** Decides when, and on which fiber, outcomes reach their callers. */
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as check from "./internal/description/check.js"
import * as Fx from "./internal/effect/index.js"
import type { DurationInput } from "./internal/effect/index.js"
import { immediate, type Service } from "./internal/caller/delivery.js"
import { onOneFiber } from "./internal/caller/serialDelivery.js"
import type { InvalidRequestError } from "./VolleyError.js"

export type { Service }

/** The tag of the Delivery service. */
export class Delivery extends Fx.Tag("effect-volley/Delivery")<Delivery, Service>() {}

/** Each outcome reaches its caller as soon as it is parsed, on the caller's own fiber. */
export const layerImmediate: Layer.Layer<Delivery> = Layer.succeed(Delivery, immediate)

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
