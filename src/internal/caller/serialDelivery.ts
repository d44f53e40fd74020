/** A Delivery with one fiber, which waits for a delivery, lets more gather for a while, and runs them all in order. */
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Queue from "effect/Queue"
import type * as Scope from "effect/Scope"
import { makeFork } from "../concurrency/fork.js"
import { atMost } from "../concurrency/realTime.js"
import * as Fx from "../effect/index.js"
import { runDelivery, type Service } from "./delivery.js"

/** The queue has had its grace by the time that its Delivery closes, so this only lets quick listeners keep their order. */
const LAST_ROUND_MILLIS = 1000

export const onOneFiber = (windowMillis: number): Effect.Effect<Service, never, Scope.Scope> =>
  Effect.gen(function* () {
    const fork = yield* makeFork
    const wakeUps = yield* Queue.dropping<void>(1)
    const closing = yield* Fx.makeLatch()
    let posted: Array<Effect.Effect<void>> = []
    /** What is left of the present round, last first. */
    let due: Array<Effect.Effect<void>> = []
    let isOpen = true

    const gather = windowMillis === 0 ? Effect.void : Effect.race(Effect.sleep(windowMillis), closing.await)

    const runRounds = Effect.gen(function* () {
      while (isOpen || posted.length > 0) {
        yield* Queue.take(wakeUps)
        yield* gather
        yield* Queue.poll(wakeUps)
        due = posted.reverse()
        posted = []
        for (let next = due.pop(); next !== undefined; next = due.pop()) yield* runDelivery(next)
      }
    })

    const close = (rounds: Fx.Fiber<void, never>) =>
      Effect.gen(function* () {
        isOpen = false
        yield* closing.open
        yield* Queue.offer(wakeUps, undefined)
        yield* atMost(Fiber.await(rounds), LAST_ROUND_MILLIS)

        // Nothing that was posted is lost behind a listener that hangs.
        const left = [...due.splice(0).reverse(), ...posted.splice(0)]
        for (const delivery of left) fork(runDelivery(delivery))
      })

    yield* Effect.acquireRelease(
      Effect.sync(() => fork(runRounds)),
      close
    )

    return {
      stopHolding: Effect.asVoid(closing.open),
      post: (delivery) =>
        Effect.suspend(() => {
          if (!isOpen) return runDelivery(delivery)
          posted.push(delivery)
          return Effect.asVoid(Queue.offer(wakeUps, undefined))
        })
    }
  })
