import { expect, it } from "@effect/vitest"
import { Deferred, Effect, Fiber, Logger, LogLevel, Redacted, Stream, TestClock } from "effect"
import { Request, RequestQueue, RetryPolicy } from "effect-volley"
import { inspect } from "node:util"
import { batchOn, range } from "../support/batch.js"
import { A, atOnce, B, cached, get, recordEvents, scripted, settle, start } from "../support/queue.js"

// Nothing in this name says that it is a credential.
const as = (value) => ({ headers: { "X-Colour": Redacted.make(value) } })
const echo = ({ headers }) => cached(headers["x-colour"] ?? "nobody")

it.scoped.each([
  [{ "X-Colour": Redacted.make("red"), "x-b": "1", "x-c": undefined }, "red"],
  [new Map([["X-Colour", Redacted.make("red")]]), "red"],
  [{ "x-colour": ["green", Redacted.make("red")] }, "green, red"]
])("a Redacted header is sent as its value, from a request and from the queue (%#)", ([headers, value]) =>
  Effect.gen(function* () {
    const plain = yield* scripted({ "*": echo })
    expect(yield* plain.queue.execute(Request.withOptions(get("/x", { headers }), { headers: { a: "1" } }))).toBe(value)
    const own = yield* scripted({ "*": echo }, { headers })
    expect(yield* own.queue.execute(get("/x"))).toBe(value)
  })
)

it.scoped("it partitions the cache and the flights", () =>
  Effect.gen(function* () {
    const { queue, sent } = yield* scripted({ "*": (request) => ({ ...echo(request), delay: 1 }) })
    const askAll = atOnce([as("red"), as("red"), as("blue"), {}].map((options) => queue.execute(get("/x", options))))
    const fiber = yield* start(askAll)
    yield* TestClock.adjust(1)
    expect(yield* Fiber.join(fiber)).toEqual(["red", "red", "blue", "nobody"])
    expect(yield* askAll).toEqual(["red", "red", "blue", "nobody"])
    expect(sent).toHaveLength(3)
  })
)

const onRequestOrQueue = [
  [as("red"), {}],
  [{}, as("red")]
]

it.scoped.each(onRequestOrQueue)("it follows a redirect within its origin only (%#)", ([own, queues]) =>
  Effect.gen(function* () {
    const to = (location) => ({ status: 302, headers: { location } })
    const { queue, sent } = yield* scripted({ "/1": to("/2"), "/2": to(`${B}/3`), "/3": {} }, queues)
    yield* queue.execute(get("/1", own))
    expect(sent.map(({ headers }) => headers["x-colour"])).toEqual(["red", "red", undefined])
  })
)

it.scoped.each([...onRequestOrQueue, [as("red"), {}, ({ response }) => ({ response })]])(
  "it goes to later pages at its origin only (%#)",
  ([own, queues, serviceOf = (queue) => queue]) =>
    Effect.gen(function* () {
      const to = (url) => ({ headers: { link: `<${url}>; rel=next` } })
      const { queue, sent } = yield* scripted({ "/1": to(`${B}/2`), "/2": to(`${A}/3`), "/3": {} }, queues)
      const pages = Stream.runDrain(RequestQueue.pages(get("/1", own)))
      yield* Effect.provideService(pages, RequestQueue.RequestQueue, serviceOf(queue))
      expect(sent.map(({ headers }) => headers["x-colour"])).toEqual(["red", undefined, "red"])
    })
)

it.scoped("it shows in no error, log or event, nor in the request that they carry", () =>
  Effect.gen(function* () {
    const script = { "/status": { status: 500 }, "/reset": { fail: "reset" } }
    const { logging, logs, queue } = yield* scripted(script, { retry: RetryPolicy.none })
    const events = yield* recordEvents(queue)
    const requests = [get("/status", as("SECRET")), get("/reset", as("SECRET")), get("/x", as("SECRET\n"))]
    const errors = yield* Effect.forEach(requests, (request) => Effect.flip(queue.execute(request))).pipe(
      Logger.withMinimumLogLevel(LogLevel.Debug),
      Effect.provide(logging)
    )
    yield* settle
    expect(errors.map(({ _tag }) => _tag)).toEqual(["ServerError", "NetworkError", "InvalidRequestError"])
    expect([logs.length > 0, events.length > 0]).toEqual([true, true])
    const all = [errors, events, logs, [...errors, ...events].map(({ request }) => ({ ...request.headers }))]
    expect(inspect(all, { depth: 6 }) + JSON.stringify(all)).not.toContain("SECRET")
  })
)

it.scoped("a bad one fails the layer without being shown", () =>
  Effect.gen(function* () {
    const error = yield* Effect.flip(scripted({}, as("SECRET\n")))
    expect(error.message).toMatch(/^(?!.*SECRET).*"x-colour"/s)
  })
)

it.scoped("one that intercept spoils is not shown either", () =>
  Effect.gen(function* () {
    const intercept = (request, next) =>
      next({ ...request, headers: { "x-colour": `${request.headers["x-colour"]}\n` } })
    const { queue } = yield* scripted({ "*": {} }, { intercept })
    const error = yield* Effect.flip(queue.execute(get("/x", as("SECRET"))))
    expect(error.message).toMatch(/^(?!.*SECRET).*"x-colour"/s)
  })
)

it.scoped("printing a queue shows neither its headers nor the secrets in its base", () =>
  Effect.gen(function* () {
    const options = { baseUrl: `${A}/?key=SECRET`, headers: { "x-team": Redacted.make("SECRET") } }
    const { queue } = yield* scripted({}, options)
    expect(JSON.stringify(queue) + inspect(queue, { depth: 8 })).not.toContain("SECRET")
  })
)

it.scoped.each(["authorization", "x-team"])("in a batch, one user's rate limit does not stop another (%s)", (name) =>
  Effect.gen(function* () {
    const respond = ({ headers }) => (headers[name] === "red" ? { status: 429, headers: { "retry-after": "600" } } : {})
    const { queue } = yield* scripted({ "*": respond })
    const answered = yield* Deferred.make()
    const request = (id) => get(`/items/${id}`, { headers: { [name]: Redacted.make(id < 200 ? "red" : "blue") } })
    const onResponse = (_, id) => Deferred.succeed(answered, id)
    yield* Effect.fork(batchOn(queue, range(201), { request, onResponse }))
    expect(yield* Deferred.await(answered)).toBe(200)
  })
)
