import { describe, expect, it } from "@effect/vitest"
import { Deferred, Effect, Fiber, Stream, TestClock } from "effect"
import { Delivery, Parser, Request } from "effect-volley"
import * as Testing from "effect-volley/Testing"
import { A, cached, collect, failureOf, get, scripted, settle, start } from "../support/queue.js"

const stale = cached("old", "max-age=0, stale-while-revalidate=60", { etag: '"1"' })

const listenersFor = (heard) => ({
  onResponse: ({ intermediate, value }) => heard.push(intermediate ? `(${value})` : value),
  onError: ({ _tag }) => heard.push(_tag)
})

describe("a soft-expired entry", () => {
  it.scoped.each([
    [cached("new"), ["(old)", "new"]],
    [{ status: 304 }, ["(old)"]],
    [cached("old"), ["(old)"]],
    [{ status: 404 }, ["(old)", "ClientError"]]
  ])("refreshed by %j reaches streams and listeners alike", ([refresh, expected]) =>
    Effect.gen(function* () {
      const { queue } = yield* scripted({ "/stream": [stale, refresh], "/add": [stale, refresh] })
      yield* Effect.forEach(["/stream", "/add"], (path) => queue.execute(get(path)))
      const [streamed, added] = [[], []]
      const { onError, onResponse } = listenersFor(streamed)
      yield* Stream.runDrain(Stream.map(queue.stream(get("/stream")), onResponse)).pipe(
        Effect.mapError(onError),
        Effect.ignore
      )
      yield* queue.add(get("/add"), listenersFor(added))
      yield* queue.awaitIdle
      expect({ streamed, added }).toEqual({ streamed: expected, added: expected })
    })
  )

  it.scoped("is still refreshed when the stream's consumer stops at the first value", () =>
    Effect.gen(function* () {
      const { queue } = yield* scripted({ "/x": [stale, { delay: 10, ...cached("new") }] })
      yield* queue.execute(get("/x"))
      expect(yield* collect(Stream.take(queue.stream(get("/x")), 1))).toMatchObject([{ value: "old", source: "stale" }])
      yield* TestClock.adjust(10)
      expect(yield* collect(queue.stream(get("/x")))).toMatchObject([{ value: "new", intermediate: false }])
    })
  )
})

describe("add", () => {
  it.scoped("reports a bad request and a parser's defect to onError", () =>
    Effect.gen(function* () {
      const { queue } = yield* scripted({ "/x": { body: "not JSON" } })
      const heard = []
      yield* queue.add(get("nowhere"), listenersFor(heard))
      yield* queue.add(Request.make(`${A}/x`, Parser.map(Parser.text, JSON.parse)), listenersFor(heard))
      yield* queue.awaitIdle
      expect(heard).toEqual(["InvalidRequestError", "ParseError"])
    })
  )

  it.scoped("logs a listener that throws, and goes on", () =>
    Effect.gen(function* () {
      const { logging, logs, queue } = yield* scripted({ "*": { body: "ok" } }, { delivery: Delivery.layerSerial })
      const heard = []
      yield* Effect.provide(
        queue.add(get("/1"), { ...listenersFor(heard), onResponse: () => JSON.parse("{") }),
        logging
      )
      yield* queue.add(get("/2"), listenersFor(heard))
      yield* queue.awaitIdle
      expect({ heard, logs }).toEqual({ heard: ["ok"], logs: ["ERROR A response listener failed"] })
    })
  )

  it.scoped("gives no response once cancelled, even one that was waiting for delivery", () =>
    Effect.gen(function* () {
      const delivery = Testing.makeDelivery()
      const { queue } = yield* scripted({ "/x": { body: "ok" } }, { delivery: delivery.layer })
      const heard = []
      const handle = yield* queue.add(get("/x"), listenersFor(heard))
      yield* delivery.awaitHeld(1)
      yield* handle.cancel
      yield* Effect.repeatN(delivery.step, 1)
      yield* handle.cancel
      yield* queue.awaitIdle
      expect(heard).toEqual(["CancelledError"])
    })
  )
})

describe("Delivery", () => {
  it.scoped("serial runs one listener at a time, and lets it await a request of its own", () =>
    Effect.gen(function* () {
      const { queue } = yield* scripted(
        { "*": ({ url }) => ({ body: url.at(-1) }) },
        { delivery: Delivery.layerSerial }
      )
      const steps = []
      const onResponse = ({ value }) =>
        Effect.gen(function* () {
          steps.push(`start ${value}`)
          steps.push(`end ${value}${yield* queue.execute(get("/!"))}`)
        })
      for (const path of ["/1", "/2"]) yield* queue.add(get(path), { onResponse })
      yield* queue.awaitIdle
      expect(steps).toEqual(["start 1", "end 1!", "start 2", "end 2!"])
    })
  )

  it.scoped("batched lets outcomes through together, cache hits too", () =>
    Effect.gen(function* () {
      const script = { "/late": { delay: 60 }, "*": cached("ok") }
      const { queue } = yield* scripted(script, { delivery: Delivery.layerBatched(100) })
      const finishedAt = (path) => start(Effect.zipRight(queue.execute(get(path)), TestClock.currentTimeMillis))
      const fibers = [yield* finishedAt("/early"), yield* finishedAt("/late"), yield* finishedAt("/early")]
      yield* TestClock.adjust(100)
      expect(yield* Effect.forEach(fibers, Fiber.join)).toEqual([100, 100, 100])
    })
  )

  it.scoped("a stepped one holds a caller until it is stepped", () =>
    Effect.gen(function* () {
      const delivery = Testing.makeDelivery()
      const { queue } = yield* scripted({ "*": { body: "ok" } }, { delivery: delivery.layer })
      const fiber = yield* start(queue.execute(get("/x")))
      yield* settle
      expect(fiber.unsafePoll()).toBeNull()
      expect(yield* delivery.flush).toBe(1)
      expect(yield* Fiber.join(fiber)).toBe("ok")
    })
  )

  it.scopedLive.each([
    ["immediate", () => Delivery.layerImmediate],
    ["serial", () => Delivery.layerSerial],
    ["batched", () => Delivery.layerBatched(10)]
  ])("closing ends beside a listener that hangs under the %s one, and loses no ending", ([, makeLayer]) =>
    Effect.gen(function* () {
      const script = { "/1": {}, "/2": { hold: Effect.never } }
      const { close, queue } = yield* scripted(script, { delivery: makeLayer(), shutdownGrace: 10 })
      const called = yield* Deferred.make()
      const hang = () => Effect.uninterruptible(Effect.andThen(Deferred.succeed(called, undefined), Effect.never))
      yield* queue.add(get("/1"), { onResponse: hang })
      const waiting = yield* start(queue.execute(get("/2")))
      yield* Deferred.await(called)
      yield* close
      expect((yield* failureOf(waiting))._tag).toBe("CancelledError")
    })
  )

  it.scopedLive("closing ends beside a listener that hangs when a stepped one lets it go", () =>
    Effect.gen(function* () {
      const delivery = Testing.makeDelivery()
      const { close, queue } = yield* scripted({ "*": {} }, { delivery: delivery.layer, shutdownGrace: 10 })
      let calls = 0
      const hang = () => Effect.suspend(() => (calls++, Effect.never))
      yield* queue.add(get("/1", { priority: "unknown" }), { onError: hang })
      yield* delivery.awaitHeld(1)
      yield* close
      expect(calls).toBe(1)
    })
  )

  it.scoped.each(["batched", "stepped"])("closing does not wait for a %s one, and loses no ending", (kind) =>
    Effect.gen(function* () {
      const delivery = kind === "batched" ? Delivery.layerBatched("1 hour") : Testing.makeDelivery().layer
      const { close, queue } = yield* scripted({ "*": {} }, { delivery, shutdownGrace: Infinity })
      const heard = []
      yield* queue.add(get("/1"), listenersFor(heard))
      const waiting = yield* start(queue.execute(get("/2")))
      yield* close
      expect([...heard, (yield* failureOf(waiting))._tag]).toEqual(["CancelledError", "CancelledError"])
    })
  )
})
