/** Layers for tests that need no socket and no real wait. */
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import { Delivery } from "./Delivery.js"
import { HttpStack } from "./HttpStack.js"
import { runDelivery } from "./internal/caller/delivery.js"
import { makeCondition } from "./internal/concurrency/condition.js"
import { type Outgoing, TransportError } from "./internal/stack/exchange.js"
import { play, record, type Reply, type Sent } from "./internal/testing/reply.js"
import { makeRoutes, type Responder, type Script } from "./internal/testing/routes.js"

export type { Reply, Responder, Script, Sent }

/** A stack that answers from a script, and records what it is sent. */
export interface ScriptedStack {
  /** For the `stack` option of `Volley.layer`. */
  readonly layer: Layer.Layer<HttpStack>
  /** Every request so far, in order. */
  readonly sent: ReadonlyArray<Sent>
  /** Waits until this many requests have been sent. */
  readonly awaitSent: (count: number) => Effect.Effect<void>
}

/**
 * A stack from routes such as "GET /users", "/users?page=2", "https://api.test/users/*" or "*". The first that matches
 * answers. A request that none answers fails with an `InvalidRequestError` that names it.
 */
export const makeStack = (script: Script): ScriptedStack => {
  const route = makeRoutes(script)
  const sent: Array<Sent> = []
  const condition = makeCondition()

  const send = (outgoing: Outgoing) =>
    Effect.flatMap(record(outgoing), (request) => {
      sent.push(request)
      condition.notify()
      const responder = route(outgoing)
      if (typeof responder === "string") return Effect.fail(new TransportError({ kind: "Invalid", message: responder }))
      const reply = typeof responder === "function" ? responder(request) : responder
      return Effect.onInterrupt(Effect.isEffect(reply) ? Effect.flatMap(reply, play) : play(reply), () =>
        Effect.sync(() => {
          request.aborted = true
        })
      )
    })

  return { layer: Layer.succeed(HttpStack, { send }), sent, awaitSent: (n) => condition.until(() => sent.length >= n) }
}

/** A Delivery that lets outcomes through only when it is told to, or when its queue closes. */
export interface SteppedDelivery {
  /** For the `delivery` option of `Volley.layer`. */
  readonly layer: Layer.Layer<Delivery>
  /** Waits until this many deliveries are held. */
  readonly awaitHeld: (count: number) => Effect.Effect<void>
  /** Runs the oldest delivery, and waits for one if none is held. */
  readonly step: Effect.Effect<void>
  /** Runs all that are held now, and gives their number. */
  readonly flush: Effect.Effect<number>
}

/** A Delivery to step by hand. */
export const makeDelivery = (): SteppedDelivery => {
  const held: Array<Effect.Effect<void>> = []
  const condition = makeCondition()
  const awaitHeld = (count: number) => condition.until(() => held.length >= count)
  const run = (count: number) => Effect.suspend(() => Effect.forEach(held.splice(0, count), runDelivery))
  const flush = Effect.map(run(Infinity), (ran) => ran.length)

  const layer = Layer.sync(Delivery, () => {
    let holding = true
    return {
      post: (delivery) =>
        Effect.suspend(() => {
          if (!holding) return runDelivery(delivery)
          held.push(delivery)
          return Effect.sync(() => condition.notify())
        }),
      stopHolding: Effect.suspend(() => {
        holding = false
        return Effect.asVoid(flush)
      })
    }
  })

  return { layer, awaitHeld, step: Effect.asVoid(Effect.andThen(awaitHeld(1), run(1))), flush }
}
