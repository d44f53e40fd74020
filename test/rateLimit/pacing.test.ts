import { describe, expect, it } from "@effect/vitest"
import { Duration, Effect, Fiber, Metric } from "effect"
import { Request, RetryPolicy } from "effect-volley"
import { A, atOnce, B, cached, get, scripted, times } from "../support/queue.js"
import * as Sim from "../support/simulation.js"

const { atMostAtOnce, changing, fixedWindow, inVirtualTime, simulate, slidingWindow, tokenBucket } = Sim

const refusedWith =
  (headers, status = 429) =>
  (isAdmitted) =>
    isAdmitted ? {} : { status, headers }
const retryAfter = refusedWith({ "retry-after": "1" })
const kinds = (errors) => [...new Set(errors.map(({ _tag }) => _tag))]

/** `slowest` is in times the least possible. Up to 32 go before anything is known, so those refusals are free. */
const expectBatch = (batch, leastMillis, slowest, refusedShare) =>
  Effect.map(simulate(batch), ({ lost, millis, refused }) => {
    expect(lost).toEqual([])
    expect(millis / leastMillis).toBeLessThanOrEqual(slowest)
    expect((refused - 32) / batch.count).toBeLessThanOrEqual(refusedShare)
  })

describe("a batch at an origin that only refuses", () => {
  const limits = { "token bucket": tokenBucket, "fixed window": fixedWindow, "sliding window": slidingWindow }
  const rates = [
    [1, 60, 0.5],
    [10, 100, 0.3],
    [100, 1000, 0.06],
    [400, 2400, 0.03],
    [1000, 5000, 0.03]
  ]
  for (const [name, limitOf] of Object.entries(limits)) {
    it.live.each(rates)(`ends whole under a ${name} (%#)`, ([rate, count, refusedShare]) =>
      expectBatch({ count, limit: limitOf(rate) }, (1000 * count) / rate, 1.6, refusedShare)
    )
  }

  it.live.each([
    [1, 60],
    [10, 100],
    [100, 1000],
    [400, 2400]
  ])("ends whole if each refusal costs a second (%#)", ([rate, count]) =>
    expectBatch({ count, limit: tokenBucket(rate), reply: retryAfter }, (1000 * count) / rate, 1.6, 0.2)
  )

  it.live.each([
    [8, 50, 1000],
    [8, 1000, 400],
    [1, 50, 200]
  ])("keeps to a limit on concurrency (%#)", ([most, latency, count]) =>
    expectBatch({ count, latency, limit: atMostAtOnce(most) }, (count * latency) / most, 1.5, 0.15)
  )

  it.live("takes nginx's 503 for a limit", () =>
    expectBatch({ count: 1000, limit: tokenBucket(100), reply: refusedWith({}, 503) }, 10_000, 1.1, 0.1)
  )

  it.live("waits out windows of ten seconds", () =>
    expectBatch({ count: 500, limit: fixedWindow(100, 10_000) }, 40_000, 1.3, 0.15)
  )

  it.live("follows a limit down", () =>
    expectBatch({ count: 1000, limit: changing(tokenBucket(100), 4000, tokenBucket(20)) }, 33_000, 1.1, 0.1)
  )

  it.live("follows a limit up", () =>
    expectBatch({ count: 2000, limit: changing(tokenBucket(20), 5000, tokenBucket(200)) }, 14_500, 1.3, 0.03)
  )

  it.live("leaves a lifted limit behind", () =>
    Effect.map(simulate({ count: 3000, limit: changing(tokenBucket(50), 3000, () => true) }), ({ millis }) =>
      expect(millis).toBeLessThan(10_000)
    )
  )
})

describe("a quota", () => {
  const seconds = (millis) => String(Math.ceil(millis / 1000))
  it.live.each([
    (left, _, at) => ({ "x-ratelimit-remaining": left, "x-ratelimit-reset": seconds(at) }),
    (left, _, at) => ({ "x-ratelimit-remaining": left, "x-ratelimit-reset": String(at) }),
    (left, millis) => ({ "x-ratelimit-remaining": left, "x-ratelimit-reset": String(millis / 1000) }),
    (left, millis) => ({ "ratelimit-remaining": left, "ratelimit-reset": seconds(millis) }),
    (left, millis) => ({ ratelimit: `limit=100, remaining=${left}, reset=${seconds(millis)}` }),
    (left, millis) => ({ ratelimit: `"day, r=0";r=9999;t=50, "burst"; r=${left}; t=${seconds(millis)}` })
  ])("is never overdrawn, so POSTs are safe (%#)", (headersOf) =>
    Effect.gen(function* () {
      const limit = fixedWindow(100, 2000)
      const reply = (_, now) => ({
        headers: headersOf(String(limit.remaining()), limit.resetMillis(now), limit.resetsAt())
      })
      const { lost, millis, refused } = yield* simulate({
        count: 400,
        limit,
        reply,
        request: () => ({ method: "POST" })
      })
      expect([lost, refused]).toEqual([[], 0])
      expect(millis).toBeLessThan(7500)
    })
  )

  it.live("that is spent makes a 403 a refusal for pace", () => {
    const limit = fixedWindow(10, 2000)
    const headers = (now) => ({ "x-ratelimit-remaining": "0", "x-ratelimit-reset": seconds(limit.resetMillis(now)) })
    const reply = (isAdmitted, now) => (isAdmitted ? {} : { status: 403, headers: headers(now) })
    return Effect.map(simulate({ count: 60, limit, reply }), ({ lost }) => expect(lost).toEqual([]))
  })

  it.live.each([
    { "retry-after": "soon", ratelimit: ";;r=;t=" },
    { "x-ratelimit-remaining": "-1", "x-ratelimit-reset": "5" },
    { "x-ratelimit-remaining": "0", "x-ratelimit-reset": "1e999" },
    { "x-ratelimit-remaining": "0", "x-ratelimit-reset": "9".repeat(400) },
    { "ratelimit-remaining": "0", "ratelimit-reset": "86400" },
    { "ratelimit-remaining": "0" },
    { "retry-after": "30" }
  ])("that is junk or far off holds nothing up (%#)", (headers) =>
    Effect.map(simulate({ count: 320, limit: () => true, reply: () => ({ headers }) }), ({ millis }) =>
      expect(millis).toBe(100)
    )
  )
})

describe("pacing does no harm", () => {
  it.live("at an origin with no limit", () =>
    Effect.map(simulate({ count: 3200, limit: () => true, withEvents: true }), ({ events, millis }) =>
      expect([millis, events.filter(({ _tag }) => _tag === "Held" || _tag === "Paced")]).toEqual([1000, []])
    )
  )

  it.live("when one URL is always refused", () =>
    Effect.gen(function* () {
      const { lost, refused, servedMillis } = yield* simulate({ count: 1000, limit: (_, __, path) => path !== "/5" })
      expect(kinds(lost)).toEqual(["ClientError"])
      expect(refused).toBeLessThanOrEqual(8)
      expect(servedMillis).toBeLessThanOrEqual(330)
    })
  )

  it.live("when that URL asks for a pause each time", () =>
    Effect.gen(function* () {
      const { events, lost } = yield* simulate({
        count: 3000,
        limit: (_, __, path) => path !== "/5",
        reply: retryAfter,
        withEvents: true
      })
      expect([lost.length, events.filter(({ _tag }) => _tag === "Held").length]).toEqual([1, 1])
    })
  )

  it.live.each([0.05, 0.2])("when refusals come by chance (%#)", (chance) =>
    Effect.gen(function* () {
      let seed = 1
      const limit = () => (seed = (seed * 48_271) % 2_147_483_647) / 2_147_483_647 > chance
      const { lost, millis } = yield* simulate({ count: 2000, limit })
      expect(lost).toEqual([])
      expect(millis).toBeLessThan(5000)
    })
  )

  it.live("when an origin that refuses with 429 also fails one request in ten with 503", () => {
    let seed = 1
    const isUnlucky = () => (seed = (seed * 48_271) % 2_147_483_647) % 10 === 0
    const reply = (isAdmitted) => (isAdmitted && isUnlucky() ? { status: 503 } : retryAfter(isAdmitted))
    const options = { retry: RetryPolicy.make({ maxRetries: 5 }) }
    // The failures take their share of the rate.
    return expectBatch({ count: 2000, limit: tokenBucket(100), reply, options }, 20_000 / 0.9, 1.5, 0.02)
  })

  it.live.each([undefined, retryAfter])("when everything is refused for ever (%#)", (reply) =>
    Effect.gen(function* () {
      const { lost, millis, refused } = yield* simulate({ count: 300, limit: () => false, reply })
      expect([lost.length, kinds(lost)]).toEqual([300, ["ClientError"]])
      expect(refused).toBeLessThan(400)
      expect(millis).toBeLessThan(8000)
    })
  )

  it.live("when an origin stops accepting in mid-batch", () =>
    Effect.map(simulate({ count: 500, limit: (now) => now < 30 }), ({ lost, millis }) => {
      expect([lost.length, kinds(lost)]).toEqual([404, ["ClientError"]])
      // A quota by the minute would be back within 75 seconds. After that the retries are used up.
      expect(millis).toBeGreaterThan(75_000)
      expect(millis).toBeLessThan(105_000)
    })
  )

  it.live.each([502, 503, 504])("in an outage, which a few probes see the end of (%#)", (status) =>
    Effect.gen(function* () {
      const options = { retry: RetryPolicy.make({ maxRetries: 6 }) }
      const batch = { count: 500, limit: (now) => now > 2000, reply: refusedWith({}, status), options }
      const { events, lost, millis, refused } = yield* simulate({ ...batch, withEvents: true })
      expect(lost).toEqual([])
      expect(refused).toBeLessThan(60)
      expect(millis).toBeLessThan(8000)
      expect(events.filter(({ _tag }) => _tag === "Held")).toMatchObject([{ origin: A, reason: "outage" }])
    })
  )
})

describe("during a hold of five seconds", () => {
  /** Gives `during` the queue one second in, and a way to time a request from the start. */
  const held = (during, options = {}, seconds = "5") =>
    inVirtualTime((now) =>
      Effect.gen(function* () {
        const refusal = { status: 429, headers: { "retry-after": seconds } }
        const opened = yield* scripted({ "/first": [refusal, {}], "/kept": cached("x"), "*": {} }, options)
        const { logging, queue } = opened
        const endOf = (request) =>
          Effect.map(Effect.either(queue.execute(request)), (it) => [it.left?._tag ?? "ok", now()])
        yield* queue.execute(get("/kept"))
        const first = yield* Effect.fork(Effect.provide(endOf(get("/first")), logging))
        yield* Effect.sleep(1000)
        return yield* Effect.zipLeft(Effect.provide(during({ ...opened, endOf }), logging), Fiber.join(first))
      })
    )

  it.live.each([
    ["another request waits", get("/x"), ["ok", expect.toSatisfy((at) => at >= 5000 && at < 5200)]],
    ["a POST waits", get("/x", { method: "POST" }), ["ok", expect.toSatisfy((at) => at >= 5000)]],
    ["a cache hit is served", get("/kept"), ["ok", 1000]],
    ["another origin goes on", get(`${B}/x`), ["ok", 1000]],
    ["another identity goes on", get("/x", { headers: { "x-api-key": "2" } }), ["ok", 1000]],
    ["a request with no retries goes on", get("/x", { retry: RetryPolicy.none }), ["ok", 1000]],
    ["an impatient request goes on", get("/x", { retry: RetryPolicy.make({ maxRetryAfter: 2000 }) }), ["ok", 1000]],
    ["a request whose deadline is nearer goes on", get("/x", { retry: { deadline: 500 } }), ["ok", 1000]],
    ["on the held route it fails at once", get("/first?2", { retry: { deadline: 500 } }), ["ClientError", 1000]]
  ])("%s", ([, request, ending]) => held(({ endOf }) => Effect.map(endOf(request), (it) => expect(it).toEqual(ending))))

  it.live("a cancel works", () =>
    held(({ endOf, queue }) =>
      Effect.map(atOnce([endOf(get("/x", { tag: "t" })), Effect.delay(queue.cancel("t"), 100)]), ([ending]) =>
        expect(ending).toEqual(["CancelledError", 1100])
      )
    )
  )

  it.live("priorities decide who goes first after it", () =>
    held(({ endOf, paths }) =>
      Effect.map(atOnce(["low", "high"].map((priority) => endOf(get(`/${priority}`, { priority })))), () =>
        expect(paths().slice(2)).toEqual(["/high", "/first", "/low"])
      )
    )
  )

  it.live("there is one log line and one count, however many wait", () =>
    Effect.gen(function* () {
      const count = Effect.map(Metric.snapshot, (all) =>
        all.filter((it) => it.metricKey.name === "volley_holds").reduce((sum, it) => sum + it.metricState.count, 0)
      )
      const before = yield* count
      const logs = yield* held(({ endOf, logs }) => Effect.as(atOnce(times(20, (i) => endOf(get(`/${i}`)))), logs))
      expect(logs).toEqual([`INFO Requests to ${A} wait for 5s (Retry-After)`])
      expect((yield* count) - before).toBe(1)
    })
  )

  it.live("nobody else waits if pacing is off", () =>
    held(({ endOf }) => Effect.map(endOf(get("/x")), (it) => expect(it).toEqual(["ok", 1000])), {
      perOrigin: { adaptive: false }
    })
  )

  it.live("nobody waits if it is longer than maxRetryAfter after all", () =>
    held(({ endOf }) => Effect.map(endOf(get("/x")), (it) => expect(it).toEqual(["ok", 1000])), {}, "3600")
  )
})

it.live("holds and changes of pace are events", () =>
  Effect.gen(function* () {
    const { events } = yield* simulate({ count: 600, limit: tokenBucket(100), reply: retryAfter, withEvents: true })
    const hold = events.find(({ _tag }) => _tag === "Held")
    expect([hold.origin, hold.reason, Duration.toMillis(hold.pause)]).toEqual([A, "Retry-After", 1000])
    expect(Math.abs(events.findLast(({ _tag }) => _tag === "Paced").perSecond - 100)).toBeLessThan(25)
  })
)

it.scoped("a POST that is refused for pace is not resent, and its error says what to do", () =>
  Effect.gen(function* () {
    const { queue, sent } = yield* scripted({ "*": { status: 429 } })
    const error = yield* Effect.flip(queue.execute(Request.text(A, { method: "POST" })))
    expect([sent.length, error.message]).toEqual([1, expect.stringContaining("idempotent")])
  })
)

it.scoped("perOrigin.shared without Redis is an error", () =>
  Effect.map(Effect.flip(scripted({}, { perOrigin: { shared: true } })), ({ message }) =>
    expect(message).toContain("RedisCache")
  )
)
