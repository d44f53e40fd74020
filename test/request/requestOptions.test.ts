import { HttpBody, HttpClient, HttpClientRequest } from "@effect/platform"
import { describe, expect, it } from "@effect/vitest"
import { Effect, Fiber, Redacted, Schedule, TestClock } from "effect"
import { Client, Request, RetryPolicy, Volley } from "effect-volley"
import * as Testing from "effect-volley/Testing"
import { A, atOnce, failureOf, get, scripted, settle, start, times } from "../support/queue.js"

const textOf = ({ body }) => Buffer.from(body).toString()

describe("json", () => {
  it.scoped.each([
    [{ name: "é" }, '{"name":"é"}'],
    [null, "null"],
    [false, "false"],
    ["", '""'],
    [{ password: Redacted.make("p"), at: new Date(0) }, '{"password":"p","at":"1970-01-01T00:00:00.000Z"}'],
    [[Redacted.make(new URL(A)), Redacted.make(new Date(0))], `["${A}/","1970-01-01T00:00:00.000Z"]`],
    [[{ toJSON: () => Redacted.make("p") }, Redacted.make(Redacted.make("q"))], '["p","q"]']
  ])("is sent with its type and length (%#)", ([json, text]) =>
    Effect.gen(function* () {
      const { logs, queue, sent } = yield* scripted({ "*": {} })
      yield* queue.execute(get("/x", { method: "POST", json }))
      expect(textOf(sent[0])).toBe(text)
      expect(sent[0].headers).toMatchObject({
        "content-type": "application/json",
        "content-length": String(Buffer.byteLength(text))
      })
      expect(logs).toEqual([])
    })
  )

  const post = (options) => get("/x", { method: "POST", ...options })
  const platform = HttpClientRequest.post(`${A}/x`, { body: HttpBody.text("old", "text/csv") })
  const patch = { "content-type": "application/merge-patch+json" }

  it.scoped.each([
    [post({ json: 1 }), { json: 2 }, "2", "application/json"],
    [post({ json: 1 }), { priority: "high" }, "1", "application/json"],
    [post({ json: 1 }), { body: HttpBody.text("new", "text/csv") }, "new", "text/csv"],
    [post({ body: HttpBody.text("old") }), { json: 2 }, "2", "application/json"],
    [Request.text(platform), { json: 2 }, "2", "application/json"],
    [post({ json: 1, headers: patch }), { json: 2 }, "2", patch["content-type"]]
  ])("and body replace each other in withOptions (%#)", ([request, options, text, type]) =>
    Effect.gen(function* () {
      const { queue, sent } = yield* scripted({ "*": {} })
      yield* queue.execute(Request.withOptions(request, options))
      expect([textOf(sent[0]), sent[0].headers["content-type"]]).toEqual([text, type])
    })
  )

  it.scoped("merges only with the same JSON, as it was when the request was made", () =>
    Effect.gen(function* () {
      const { queue } = yield* scripted({ "*": (request) => ({ body: request.body, delay: 1 }) })
      const json = { n: 1 }
      const requests = [post({ json, merge: true }), post({ json, merge: true })]
      json.n = 2
      requests.push(post({ json, merge: true }))
      const fiber = yield* start(atOnce(requests.map(queue.execute)))
      yield* TestClock.adjust(1)
      expect(yield* Fiber.join(fiber)).toEqual(['{"n":1}', '{"n":1}', '{"n":2}'])
    })
  )

  const circular = { self: {} }
  circular.self = circular

  it.scoped.each([
    [{ json: 1n }, "BigInt"],
    [{ json: circular }, "circular"],
    [{ json: () => 1 }, "function"],
    [{ json: 1, body: HttpBody.text("") }, "not both"],
    [{ timeout: 0 }, "timeout"],
    [{ timeout: "soon" }, "'soon'"]
  ])("or a timeout that is bad fails before anything is sent (%#)", ([options, named]) =>
    Effect.gen(function* () {
      const { queue, sent } = yield* scripted({ "*": {} })
      const error = yield* Effect.flip(queue.execute(Request.withOptions(post(options), { priority: "low" })))
      expect(error).toMatchObject({ _tag: "InvalidRequestError", message: expect.stringContaining(named) })
      expect(sent).toEqual([])
    })
  )
})

describe("timeout", () => {
  const silent = { "*": { hold: Effect.never } }
  const once = RetryPolicy.make({ timeout: 1000, maxRetries: 0 })

  it.scoped("is the first attempt's, and the policy still backs off from it", () =>
    Effect.gen(function* () {
      const { queue, sent } = yield* scripted(silent, { retry: Schedule.recurs(2), perOrigin: { adaptive: false } })
      const fiber = yield* start(queue.execute(get("/x", { timeout: 100 })))
      for (const millis of [100, 200, 400]) yield* Effect.zipRight(TestClock.adjust(millis), settle)
      expect((yield* failureOf(fiber)).message).toContain("400 ms")
      expect(sent.map(({ at }) => at)).toEqual([0, 100, 300])
    })
  )

  it.scoped.each([
    [get("/x", { timeout: 100 }), { retry: once }, 100],
    [get("/x", { timeout: 100, retry: once }), { timeout: "2 seconds" }, 2000],
    [get("/x", { retry: RetryPolicy.none }), { timeout: 300 }, 300]
  ])("outlasts a new policy in withOptions, and gives way to a new timeout (%#)", ([request, options, millis]) =>
    Effect.gen(function* () {
      const { queue } = yield* scripted(silent)
      const fiber = yield* start(queue.execute(Request.withOptions(request, options)))
      yield* TestClock.adjust(millis)
      expect((yield* failureOf(fiber)).message).toContain(`for ${millis} ms`)
    })
  )

  it.scoped("keeps requests from merging unless it is the same", () =>
    Effect.gen(function* () {
      const { queue, sent } = yield* scripted({ "*": { body: "ok", delay: 500 } }, { retry: once })
      const outcome = (timeout) => Effect.merge(Effect.mapError(queue.execute(get("/x", { timeout })), (it) => it._tag))
      const fiber = yield* start(atOnce([100, "100 millis", undefined, 1000].map(outcome)))
      yield* TestClock.adjust(500)
      expect(yield* Fiber.join(fiber)).toEqual(["TimeoutError", "TimeoutError", "ok", "ok"])
      expect(sent).toHaveLength(2)
    })
  )
})

describe("a Schedule as a policy", () => {
  const flaky = (failures) => ({ "*": [...times(failures, () => ({ fail: "reset" })), { body: "ok" }] })
  const retry = Schedule.recurs(4)
  const unpaced = { perOrigin: { adaptive: false } }

  it.scoped.each([
    [{ retry }, {}],
    [{}, { retry }]
  ])("gives the number of retries, on a request and on the queue (%#)", ([own, queues]) =>
    Effect.gen(function* () {
      const lucky = yield* scripted(flaky(4), { ...unpaced, ...queues })
      expect(yield* lucky.queue.execute(get("/x", own))).toBe("ok")
      const unlucky = yield* scripted(flaky(5), { ...unpaced, ...queues })
      expect((yield* Effect.flip(unlucky.queue.execute(get("/x", own))))._tag).toBe("NetworkError")
    })
  )

  it.scoped("retries only what the default policy would, and merges", () =>
    Effect.gen(function* () {
      const { queue, sent } = yield* scripted({ "*": { status: 404, delay: 1 } })
      const fiber = yield* start(atOnce(times(2, () => Effect.flip(queue.execute(get("/x", { retry }))))))
      yield* TestClock.adjust(1)
      yield* Fiber.join(fiber)
      expect(sent).toHaveLength(1)
    })
  )

  it("serves a Client's fetch", async () => {
    const client = Client.make({ stack: Testing.makeStack(flaky(4)).layer, cache: "none", retry, ...unpaced })
    expect(await (await client.fetch(A)).text()).toBe("ok")
    await client.close()
  })

  it.scoped.each([
    [{}, { retry }],
    [{ retry }, {}]
  ])("serves the HttpClient layer, and a region of it (%#)", ([regional, options]) =>
    Effect.gen(function* () {
      const stack = Testing.makeStack(flaky(4)).layer
      const layer = Volley.layerHttpClient({ stack, cache: "none", ...unpaced, ...options })
      const text = Effect.flatMap(HttpClient.get(A), (response) => response.text)
      expect(yield* Effect.provide(Volley.withRequestOptions(text, regional), layer)).toBe("ok")
    })
  )
})
