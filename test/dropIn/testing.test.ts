import { expect, it } from "@effect/vitest"
import { Effect, Fiber, Stream, TestClock } from "effect"
import { Request, RequestQueue, Volley } from "effect-volley"
import * as Testing from "effect-volley/Testing"
import { A, B, get, scripted } from "../support/queue.js"

it.effect("stale, then refreshed after an hour, with one retry", () => {
  const headers = { "cache-control": "max-age=60, stale-while-revalidate=86400" }
  const stack = Testing.makeStack({ "GET /price": [{ json: 1, headers }, { status: 503 }, { json: 2, headers }] })
  const price = Request.json("https://shop.test/price")
  return Effect.gen(function* () {
    yield* RequestQueue.execute(price)
    yield* TestClock.adjust("1 hour")
    const seen = yield* Effect.fork(Stream.runCollect(RequestQueue.stream(price)))
    yield* TestClock.adjust("1 second")
    expect([...(yield* Fiber.join(seen))]).toMatchObject([
      { value: 1, source: "stale" },
      { value: 2, attempts: 2 }
    ])
  }).pipe(Effect.provide(Volley.layer({ stack: stack.layer, cache: "memory" })))
})

it.scoped("the first route that matches answers", () =>
  Effect.gen(function* () {
    const routes = ["POST /a", "/a?page=2", `${B}/a`, "/a", "/a/*", A, "*"]
    const { queue } = yield* scripted(Object.fromEntries(routes.map((body) => [body, { body }])))
    const requests = [
      get("/a", { method: "POST" }),
      ...["/a?page=2", `${B}/a`, "/a?page=3", "/a/b", "/", "/ab"].map((it) => get(it))
    ]
    expect(yield* Effect.forEach(requests, queue.execute)).toEqual(routes)
  })
)

it.scoped("an unscripted request fails at once, by name", () =>
  Effect.gen(function* () {
    const { queue } = yield* scripted({ "GET /once": [{}] })
    yield* queue.execute(get("/once"))
    const errors = yield* Effect.forEach(["/once", "/other"], (path) => Effect.flip(queue.execute(get(path))))
    expect(errors.map(({ message }) => message)).toEqual([
      `GET ${A}/once: no reply is scripted for it; the 1 of "GET /once" are used up`,
      `GET ${A}/other: no reply is scripted for it; the routes are ["GET /once"]`
    ])
  })
)
