import { HttpBody } from "@effect/platform"
import { expect, it } from "@effect/vitest"
import { Cause, Effect, Fiber, TestClock } from "effect"
import { Parser, Request, RetryPolicy } from "effect-volley"
import { A, atOnce, cached, failureOf, get, scripted, start, times } from "../support/queue.js"

it.scoped("equal requests share one exchange, even with no cache", () =>
  Effect.gen(function* () {
    const { queue, sent } = yield* scripted({ "/x": { body: "one" } }, { cache: "none" })
    expect(yield* atOnce(times(20, () => queue.execute(get("/x"))))).toEqual(times(20, () => "one"))
    expect(sent).toHaveLength(1)
  })
)

it.scoped("POSTs to a cached URL neither merge nor get its response", () =>
  Effect.gen(function* () {
    const { queue, sent } = yield* scripted({ "GET /x": cached("stored"), "POST /x": ({ body }) => ({ body }) })
    yield* queue.execute(get("/x"))
    const post = (text) => queue.execute(get("/x", { method: "POST", body: HttpBody.text(text) }))
    expect(yield* atOnce([post("a"), post("b"), post("b")])).toEqual(["a", "b", "b"])
    expect(sent).toHaveLength(4)
  })
)

it.scoped("POSTs that opt in merge by their body", () =>
  Effect.gen(function* () {
    const { queue, sent } = yield* scripted({ "POST /x": ({ body }) => ({ body }) })
    const post = (text) => queue.execute(get("/x", { method: "POST", merge: true, body: HttpBody.text(text) }))
    expect(yield* atOnce([post("a"), post("b"), post("b")])).toEqual(["a", "b", "b"])
    expect(sent).toHaveLength(2)
  })
)

it.scoped.each([
  { headers: { accept: "text/html" } },
  { headers: { authorization: "Bearer other" } },
  { method: "HEAD" },
  { cache: "reload" },
  { redirect: "manual" },
  { maxBodyBytes: 10 },
  { merge: false },
  { retry: RetryPolicy.none }
])("a request that differs by %j flies alone", (options) =>
  Effect.gen(function* () {
    const { queue, sent } = yield* scripted({ "/x": { hold: Effect.never } })
    yield* start(atOnce([queue.execute(get("/x")), queue.execute(get("/x", options))]))
    expect(sent).toHaveLength(2)
  })
)

it.scoped("tags, priorities, trace headers, header order and equal policies do not keep requests apart", () =>
  Effect.gen(function* () {
    const { queue, sent } = yield* scripted({ "/x": {} })
    const retry = () => RetryPolicy.make({ timeout: 500 })
    yield* atOnce([
      queue.execute(get("/x", { tag: 1, retry: retry(), headers: { a: "1", b: "2", traceparent: "one" } })),
      queue.execute(
        get("/x#part", { priority: "low", retry: retry(), headers: { B: "2", A: "1", traceparent: "two" } })
      )
    ])
    expect(sent).toHaveLength(1)
  })
)

it.scoped.each([{ "cache-control": "no-store" }, { "set-cookie": "id=1" }, { vary: "*" }])(
  "after an answer with %j the waiters go out on their own, in parallel",
  (headers) =>
    Effect.gen(function* () {
      const hold = yield* Effect.makeLatch()
      const replies = [{ headers, body: "1" }, ...["2", "3"].map((body) => ({ hold, headers, body }))]
      const { awaitSent, queue } = yield* scripted({ "/x": replies })
      const all = yield* start(atOnce(times(3, () => queue.execute(get("/x")))))
      yield* awaitSent(3)
      yield* hold.open
      expect(yield* Fiber.join(all)).toEqual(["1", "2", "3"])
    })
)

it.scoped("what one caller does to its result touches nobody else, nor the cache", () =>
  Effect.gen(function* () {
    const { queue } = yield* scripted({ "/x": cached("[1]") })
    const spoil = Parser.make((response) => Effect.sync(() => response.body.fill(0)))
    const [, bytes, first, second] = yield* atOnce(
      [spoil, Parser.bytes, Parser.json, Parser.json].map((parser) => queue.response(Request.make(`${A}/x`, parser)))
    )
    bytes.value.fill(0)
    first.value.push(2)
    first.headers["cache-control"] = "no-store"
    expect(second.value).toEqual([1])
    expect(yield* queue.response(get("/x"))).toMatchObject({ value: "[1]", source: "cache" })
  })
)

it.scoped("each merged caller's error names its own request", () =>
  Effect.gen(function* () {
    const { queue, sent } = yield* scripted({ "/x": { status: 404 } })
    const errors = yield* atOnce([1, 2].map((tag) => Effect.flip(queue.execute(get("/x", { tag })))))
    expect(errors.map(({ request }) => request.tag)).toEqual([1, 2])
    expect(sent).toHaveLength(1)
  })
)

it.scoped("a defect in the stack ends all three callers, and the URL works afterwards", () =>
  Effect.gen(function* () {
    const broken = () => {
      throw new Error("boom")
    }
    const { queue } = yield* scripted({ "/x": [broken, { body: "ok" }] }, { concurrency: 1 })
    const causes = yield* atOnce(times(3, () => Effect.flip(Effect.sandbox(queue.execute(get("/x"))))))
    expect(causes.map((cause) => Cause.isDie(cause) && Cause.squash(cause).message)).toEqual(["boom", "boom", "boom"])
    expect(yield* queue.execute(get("/x"))).toBe("ok")
  })
)

it.scoped("a defect in one parser ends that caller alone", () =>
  Effect.gen(function* () {
    const { queue } = yield* scripted({ "/x": { body: "ok" } })
    const throwing = Request.make(`${A}/x`, Parser.map(Parser.text, JSON.parse))
    const exits = yield* atOnce([throwing, get("/x"), get("/x")].map((request) => Effect.exit(queue.execute(request))))
    expect(exits.map((exit) => exit.value ?? (Cause.isDie(exit.cause) && "Die"))).toEqual(["Die", "ok", "ok"])
    expect(yield* queue.execute(get("/x"))).toBe("ok")
  })
)

it.scoped("the others succeed on one exchange when the first caller is cancelled", () =>
  Effect.gen(function* () {
    const hold = yield* Effect.makeLatch()
    const { queue, sent } = yield* scripted({ "/x": { hold, body: "ok" } })
    const [first, ...others] = yield* Effect.all(times(3, (tag) => start(queue.execute(get("/x", { tag })))))
    expect(yield* queue.cancel(0)).toBe(1)
    expect((yield* failureOf(first))._tag).toBe("CancelledError")
    yield* hold.open
    expect(yield* Effect.forEach(others, Fiber.join)).toEqual(["ok", "ok"])
    expect(sent).toMatchObject([{ aborted: false }])
  })
)

it.scoped.each(["memory", "none"])("a read after a write does not join an older flight (cache %s)", (cache) =>
  Effect.gen(function* () {
    const hold = yield* Effect.makeLatch()
    const script = { "GET /x": [{ hold, ...cached("old") }, cached("new"), cached("new")], "PUT /x": {} }
    const { queue } = yield* scripted(script, { cache })
    const before = yield* start(queue.execute(get("/x")))
    yield* queue.execute(get("/x", { method: "PUT" }))
    expect(yield* queue.execute(get("/x"))).toBe("new")
    yield* hold.open
    expect(yield* Fiber.join(before)).toBe("old")
    expect(yield* queue.execute(get("/x"))).toBe("new")
  })
)

it.scoped("with no timeout, one who joins late gets the answer, and the flight ends when all have left", () =>
  Effect.gen(function* () {
    const script = { "/slow": { delay: 1000, body: "ok" }, "/hung": { hold: Effect.never } }
    const { paths, queue, sent } = yield* scripted(script, { retry: RetryPolicy.make({ timeout: Infinity }) })
    const fibers = yield* Effect.forEach(["/slow", "/slow", "/hung", "/hung"], (path) =>
      start(queue.execute(get(path)))
    )
    yield* Fiber.interruptAll(fibers.slice(2))
    yield* TestClock.adjust(10_000)
    expect(yield* Effect.forEach(fibers.slice(0, 2), Fiber.join)).toEqual(["ok", "ok"])
    expect([paths(), sent[1].aborted]).toEqual([["/slow", "/hung"], true])
  })
)
