import { HttpClient } from "@effect/platform"
import { describe, expect, it } from "@effect/vitest"
import { Effect, Exit, Fiber, Logger, LogLevel, Metric, Schedule, TestClock, Tracer } from "effect"
import { RetryPolicy, Volley } from "effect-volley"
import * as Testing from "effect-volley/Testing"
import { inspect } from "node:util"
import { A, atOnce, cached, get, recordEvents, scripted, settle, start } from "../support/queue.js"

const retry = RetryPolicy.make({ schedule: Schedule.recurs(1) })
const secretive = (path) => get(`https://u:SECRET@a.test${path}?key=SECRET`, { headers: { cookie: "SECRET" } })

/** The spans that an effect makes. */
const spansOf = (effect) =>
  Effect.tracerWith((tracer) => {
    const spans = []
    const span = (...args) => spans[spans.push(tracer.span(...args)) - 1]
    return Effect.as(Effect.withTracer(effect, Tracer.make({ span, context: (run) => run() })), spans)
  })

it.scoped("metrics carry the tags that their queue was built with", () =>
  Effect.gen(function* () {
    const script = () => ({ "*": [{ status: 503 }, cached("")] })
    const shop = yield* Effect.tagMetrics(scripted(script(), { retry }), "api", "shop")
    const bank = yield* Effect.tagMetrics(scripted({ "*": {} }), "api", "bank")
    yield* atOnce([shop, shop, bank].map(({ queue }) => queue.execute(get("/"))))
    const all = yield* Metric.snapshot
    const countsOf = (api) =>
      all
        .filter(
          ({ metricKey }) => metricKey.name.startsWith("volley") && metricKey.tags.some(({ value }) => value === api)
        )
        .map(({ metricKey, metricState }) => `${metricKey.name} ${metricState.count ?? metricState.value}`)
        .sort()
    expect(countsOf("bank")).toEqual(["volley_queue_depth 0", "volley_request_duration_ms 1", "volley_requests 1"])
    expect(countsOf("shop")).toEqual(
      expect.arrayContaining(["volley_merges 1", "volley_requests 2", "volley_retries 1"])
    )
  })
)

describe("spans", () => {
  it.scoped("of the HttpClient are named by its generator, but not those of a callback's requests", () =>
    Effect.gen(function* () {
      const stack = Testing.makeStack({ "*": {} }).layer
      const other = yield* scripted({ "*": {} })
      const callerHeaders = Effect.as(other.queue.execute(get("/token")), {})
      const named = Effect.provideService(HttpClient.get(`${A}/x`), HttpClient.SpanNameGenerator, ({ url }) => url)
      const program = Effect.withSpan(Effect.all([named, HttpClient.get(A)]), "parent")
      const spans = yield* spansOf(
        Effect.provide(program, Volley.layerHttpClient({ stack, cache: "none", callerHeaders }))
      )
      expect(spans.map(({ name }) => name)).toEqual(["parent", `${A}/x`, ...Array(3).fill("http.client GET")])
    })
  )

  it.scoped("are children of the caller's, under OpenTelemetry's names, and reach the origin", () =>
    Effect.gen(function* () {
      const { queue, sent } = yield* scripted(
        { "/x": [{ status: 503 }, cached("SECRET")], "/bad": { status: 404 } },
        { retry }
      )
      const program = Effect.forEach(["/x", "/x", "/bad"], (path) => Effect.ignore(queue.execute(secretive(path))))
      const [parent, ...children] = yield* spansOf(Effect.withSpan(program, "parent"))
      expect(children.map((it) => [it.name, it.kind, it.parent.value, it.status._tag])).toEqual(
        children.map(() => ["http.client GET", "client", parent, "Ended"])
      )
      expect(children.map((it) => Object.fromEntries(it.attributes))).toMatchObject([
        {
          "http.request.method": "GET",
          "url.full": `${A}/x?key=REDACTED`,
          "server.address": "a.test",
          "server.port": 443,
          "http.response.status_code": 200,
          "volley.cache.source": "network",
          "volley.attempts": 2
        },
        { "volley.cache.source": "cache", "volley.attempts": 0 },
        { "error.type": "ClientError", "http.response.status_code": 404 }
      ])
      expect(sent[0].headers.traceparent).toBe(`00-${parent.traceId}-${children[0].spanId}-01`)
      expect(
        inspect(
          children.map((it) => [it.attributes, it.status]),
          { depth: 8 }
        )
      ).not.toContain("SECRET")
    })
  )

  it.scoped.each([
    [get("/moved"), { "http.request.resend_count": 1 }],
    [get("/x", { method: "TIDY" }), { "http.request.method": "_OTHER", "http.request.method_original": "TIDY" }],
    [get("https://[::1]:8/x"), { "server.address": "::1", "server.port": 8 }]
  ])("keep the conventions' finer points (%#)", ([request, attributes]) =>
    Effect.gen(function* () {
      const { queue } = yield* scripted({ "/moved": { status: 302, headers: { location: "/x" } }, "/x": {} })
      const [, span] = yield* spansOf(Effect.withSpan(queue.execute(request), "parent"))
      expect(Object.fromEntries(span.attributes)).toMatchObject(attributes)
    })
  )

  it.scoped("take a 500 for an error, though the platform's client takes it for a response", () =>
    Effect.gen(function* () {
      const layer = Volley.layerHttpClient({ cache: "none", stack: Testing.makeStack({ "*": { status: 500 } }).layer })
      const [, span] = yield* Effect.provide(spansOf(Effect.withSpan(HttpClient.get(A), "parent")), layer)
      expect([span.attributes.get("error.type"), span.status.exit._tag]).toEqual(["500", "Failure"])
    })
  )

  it.scoped.each(["interrupted", "cancelled by its tag"])("show no error for a request that is %s", (how) =>
    Effect.gen(function* () {
      const { awaitSent, queue } = yield* scripted({ "*": { hold: Effect.never } })
      const program = Effect.gen(function* () {
        const fiber = yield* start(queue.execute(get("/x", { tag: "t" })))
        yield* awaitSent(1)
        yield* how === "interrupted" ? Fiber.interrupt(fiber) : queue.cancel("t")
        yield* Fiber.await(fiber)
      })
      const [, { attributes, status }] = yield* spansOf(Effect.withSpan(program, "parent"))
      expect([attributes.has("error.type"), attributes.get("volley.cancelled")]).toEqual([false, true])
      expect(Exit.isSuccess(status.exit) || Exit.isInterrupted(status.exit)).toBe(true)
    })
  )

  it.scoped("tell how long a request queued", () =>
    Effect.gen(function* () {
      const { queue } = yield* scripted({ "/x": {} })
      yield* queue.pause
      const fiber = yield* start(spansOf(Effect.withSpan(queue.execute(get("/x")), "parent")))
      yield* Effect.zipRight(TestClock.adjust(250), queue.resume)
      expect((yield* Fiber.join(fiber))[1].attributes.get("volley.queue_wait_ms")).toBe(250)
    })
  )

  it.scoped("do not keep equal requests apart", () =>
    Effect.gen(function* () {
      const { queue, sent } = yield* scripted({ "/x": cached("ok") })
      const under = (name) => Effect.withSpan(queue.execute(get("/x")), name)
      yield* Effect.zipRight(atOnce([under("one"), under("other")]), under("later"))
      expect(sent).toHaveLength(1)
    })
  )

  it.scoped("are made only inside a span, and once, through the HttpClient layer too", () => {
    const stack = Testing.makeStack({ "/x": {} })
    return Effect.gen(function* () {
      expect(yield* spansOf(HttpClient.get(`${A}/x`))).toEqual([])
      expect(yield* spansOf(Effect.withSpan(HttpClient.get(`${A}/x`), "parent"))).toHaveLength(2)
      expect(stack.sent.map(({ headers }) => "traceparent" in headers)).toEqual([false, true])
    }).pipe(Effect.provide(Volley.layerHttpClient({ cache: "none", stack: stack.layer })))
  })
})

it.scoped("metrics count sources, retries, merges, depth and latency", () =>
  Effect.gen(function* () {
    const read = Effect.map(Metric.snapshot, (pairs) =>
      Object.fromEntries(
        pairs
          .filter(({ metricKey }) => metricKey.tags.every(({ key }) => key !== "api"))
          .map(({ metricKey, metricState }) => [
            metricKey.tags[0]?.value ?? metricKey.name,
            metricState.sum ?? metricState.count ?? metricState.value
          ])
      )
    )
    const before = yield* read
    const change = Effect.map(read, (now) =>
      Object.fromEntries(Object.entries(now).map(([k, v]) => [k, v - (before[k] ?? 0)]))
    )
    const { queue } = yield* scripted({ "/x": [{ status: 503 }, cached("ok")] }, { retry })
    yield* queue.pause
    const both = yield* start(atOnce([queue.execute(get("/x")), queue.execute(get("/x"))]))
    expect((yield* change).volley_queue_depth).toBe(1)
    yield* Effect.all([TestClock.adjust(40), queue.resume, Fiber.join(both), queue.execute(get("/x"))])
    expect(yield* change).toMatchObject({
      network: 2,
      cache: 1,
      volley_retries: 1,
      volley_merges: 1,
      volley_queue_depth: 0,
      volley_request_duration_ms: 80
    })
  })
)

it.scoped("the marker log has step timings at Debug level, and a slow request is a warning", () =>
  Effect.gen(function* () {
    const { logging, logs, queue } = yield* scripted({ "/slow": { delay: 3001 }, "/quick": {} })
    yield* Effect.provide(queue.execute(secretive("/quick")), logging)
    const slow = queue
      .execute(secretive("/slow"))
      .pipe(Logger.withMinimumLogLevel(LogLevel.Debug), Effect.provide(logging))
    const fiber = yield* start(slow)
    yield* Effect.zipRight(TestClock.adjust(3001), Fiber.join(fiber))
    const name = `GET ${A}/slow?key=REDACTED`
    expect(logs.join("\n").split("\n")).toEqual([
      `DEBUG (3001 ms) ${name}`,
      "(+0 ms) Queued",
      "(+0 ms) CacheMiss stored=false",
      "(+0 ms) Sent attempt=1",
      "(+3001 ms) Received status=200",
      "(+0 ms) Finished outcome=network",
      `WARN Slow request: ${name} took 3001 ms (network)`
    ])
  })
)

it.scoped("events tell each request's story, and show no secret", () =>
  Effect.gen(function* () {
    const moved = { status: 302, headers: { location: "/y?key=SECRET" } }
    const { queue } = yield* scripted({ "/x": [{ status: 503 }, moved], "/y": cached("ok") }, { retry })
    const events = yield* recordEvents(queue)
    yield* atOnce([queue.execute(secretive("/x")), queue.execute(secretive("/x"))])
    yield* Effect.zipRight(queue.execute(secretive("/y")), settle)
    const story = (id) => events.flatMap((event) => (event.id === id ? event._tag : [])).join(" ")
    expect([1, 2, 3].map(story)).toEqual([
      "Queued CacheMiss Sent Received Retrying Sent Received Redirected CacheMiss Sent Received Finished",
      "Queued CacheMiss Merged Sent Received Retrying Sent Received Redirected CacheMiss Merged Sent Received Finished",
      "Queued CacheHit Finished"
    ])
    expect(JSON.stringify(events) + inspect(events, { depth: 8 })).not.toContain("SECRET")
  })
)
