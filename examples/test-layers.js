// A program under test, with the stack and the clock swapped: no socket, and no wait for the hour to pass.
import { Effect, Layer, TestClock, TestContext } from "effect"
import { Request, RequestQueue, Volley } from "effect-volley"
import * as Testing from "effect-volley/Testing"
import assert from "node:assert/strict"

const price = RequestQueue.execute(Request.json("https://shop.test/price"))

const headers = { "cache-control": "max-age=60, stale-if-error=86400" }
const stack = Testing.makeStack({ "GET /price": [{ json: 10, headers }, { status: 500 }, { json: 12, headers }] })

const prices = await Effect.gen(function* () {
  const first = yield* price
  yield* TestClock.adjust("1 hour")
  return [first, yield* price, yield* price]
}).pipe(
  Effect.provide(Layer.provide(Volley.layer({ cache: "memory" }), stack.layer)),
  Effect.provide(TestContext.TestContext),
  Effect.runPromise
)

assert.deepEqual(prices, [10, 10, 12])
console.log(`The old price stood in for a 500: ${prices.join(", ")}`)
