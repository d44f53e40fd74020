import { HttpClient, HttpClientResponse } from "@effect/platform"
import { describe, expect, it } from "@effect/vitest"
import { Context, Effect, Fiber, Layer, Logger, Stream } from "effect"
import { Cache, HttpStack, Network, Request, RequestQueue, Volley } from "effect-volley"
import * as Testing from "effect-volley/Testing"
import { serve } from "../support/origin.js"
import { A, collect, counting, get, start } from "../support/queue.js"

const answering = (body) => Testing.makeStack({ "*": { body } }).layer
const networkAnswering = (body) => Layer.provide(Network.layer, answering(body))
const realOrigin = serve((_, response) => response.end("real"))

const textAt = (url, options) =>
  Effect.flatMap(Volley.make({ cache: "none", ...options }), (queue) => queue.execute(Request.text(url)))

describe("a service that is provided", () => {
  it.scopedLive.each([
    ["a stack is used", answering("provided"), {}, "provided"],
    ["a stack is used under the network option", answering("provided"), { network: Network.layer }, "provided"],
    ["a stack is used with no proxy", answering("provided"), { proxy: false }, "provided"],
    ["a stack yields to the option", answering("provided"), { stack: answering("named") }, "named"],
    ["a Network is used", Layer.merge(networkAnswering("network"), answering("stack")), {}, "network"],
    ["a Network yields to a stack option", networkAnswering("provided"), { stack: answering("named") }, "named"],
    ["a Network yields to the option", networkAnswering("provided"), { network: networkAnswering("named") }, "named"]
  ])("%s", ([, provided, options, expected]) =>
    Effect.gen(function* () {
      const { url } = yield* realOrigin
      const layer = Layer.provide(Volley.layer({ cache: "none", ...options }), provided)
      expect(yield* Effect.provide(RequestQueue.execute(Request.text(url)), layer)).toBe(expected)
      expect(yield* Effect.provide(textAt(url, options), provided)).toBe(expected)
    })
  )

  it.scopedLive.each([
    [answering("provided"), { http2: false }],
    [answering("provided"), { tls: {} }],
    [networkAnswering("provided"), { proxy: { http: "http://127.0.0.1:1", noProxy: "*" } }]
  ])("yields to an option of the default stack, with one warning (%#)", ([provided, options]) =>
    Effect.gen(function* () {
      const { url } = yield* realOrigin
      const logs = []
      const logger = Logger.make(({ message }) => logs.push(String(message)))
      const logging = Logger.replace(Logger.defaultLogger, logger)
      expect(yield* Effect.provide(textAt(url, options), logging)).toBe("real")
      expect(logs).toEqual([])
      expect(yield* Effect.provide(textAt(url, options), Layer.merge(provided, logging))).toBe("real")
      expect(logs).toEqual([expect.stringContaining("the provided HttpStack or Network is not used")])
    })
  )

  it.scoped("as the Cache is shared by the queues that name no other", () =>
    Effect.gen(function* () {
      const stack = Testing.makeStack({ "*": counting() }).layer
      const bodies = Effect.forEach([undefined, "memory", undefined], (cache) => textAt(A, { stack, cache }))
      expect(yield* Effect.provide(bodies, Cache.layerMemory())).toEqual(["1", "2", "1"])
      expect(yield* Effect.provide(bodies, Cache.layerNone)).toEqual(["3", "4", "5"])
    })
  )

  it.scoped("as the Delivery holds the results back", () =>
    Effect.gen(function* () {
      const delivery = Testing.makeDelivery()
      const fiber = yield* start(Effect.provide(textAt(A, { stack: answering("late") }), delivery.layer))
      yield* delivery.awaitHeld(1)
      yield* delivery.flush
      expect(yield* Fiber.join(fiber)).toBe("late")
    })
  )

  it.scopedLive("is not one that another queue has made for itself", () =>
    Effect.gen(function* () {
      const { url } = yield* realOrigin
      const stack = Testing.makeStack({ "*": ({ headers }) => ({ body: headers.authorization ?? "the outer stack" }) })
      const authenticator = { origins: [A], getToken: Effect.scoped(textAt(url, {})) }
      expect(yield* textAt(A, { stack: stack.layer, authenticator })).toBe("Bearer real")
    })
  )
})

describe("layers in one program", () => {
  const clientAnswering = (body) =>
    Layer.succeed(
      HttpClient.HttpClient,
      HttpClient.make((request) => Effect.succeed(HttpClientResponse.fromWeb(request, new Response(body))))
    )

  /** Builds each layer under one memo, and gives what the effect makes of each. */
  const eachWith = (effect, layers) => {
    const tags = layers.map((_, index) => Context.GenericTag(`result ${index}`))
    const results = tags.map((tag, index) => Layer.provide(Layer.effect(tag, effect), layers[index]))
    return Effect.provide(Effect.all(tags), Layer.mergeAll(...results))
  }

  it.scoped.each([
    (body) => Volley.layer({ cache: "none", stack: Layer.provide(HttpStack.layerHttpClient, clientAnswering(body)) }),
    (body) => Layer.provide(Volley.layer({ cache: "none" }), networkAnswering(body))
  ])("each send through their own stack (%#)", (layerOf) =>
    Effect.map(eachWith(RequestQueue.execute(get("/")), [layerOf("one"), layerOf("two")]), (bodies) =>
      expect(bodies).toEqual(["one", "two"])
    )
  )

  it.scoped("share the queue of one Volley.layer", () =>
    Effect.gen(function* () {
      const layer = Volley.layer({ cache: "none" })
      const [first, second] = yield* eachWith(
        Effect.map(RequestQueue.RequestQueue, (it) => it),
        [layer, layer]
      )
      expect(first).toBe(second)
    })
  )
})

it.scoped("a mock needs only the members that a function is documented to use", () => {
  const response = ({ url }) => Effect.succeed({ value: new Uint8Array([7]), status: 200, headers: {}, url })
  const mock = Layer.mock(RequestQueue.RequestQueue, { response, events: Stream.make("event") })
  return Effect.gen(function* () {
    expect(yield* RequestQueue.batch(["/1"], { request: get })).toEqual({ succeeded: 1, failed: 0, skipped: 0 })
    expect(yield* collect(RequestQueue.pages(get("/1")))).toHaveLength(1)
    expect(yield* collect(RequestQueue.body(get("/1")))).toEqual([new Uint8Array([7])])
    expect(yield* collect(yield* RequestQueue.subscribe)).toEqual(["event"])
    expect((yield* Effect.flip(collect(RequestQueue.cacheEntries)))._tag).toBe("CacheError")
  }).pipe(Effect.provide(mock))
})
