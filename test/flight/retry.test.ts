import { HttpBody } from "@effect/platform"
import { describe, expect, it } from "@effect/vitest"
import { Duration, Effect, Fiber, Schedule, Stream, TestClock } from "effect"
import { RetryPolicy, Volley } from "effect-volley"
import { serve } from "../support/origin.js"
import { failureOf, get, openQueue, scripted, settle, start } from "../support/queue.js"

const never = { hold: Effect.never }
const instantly = RetryPolicy.make({ schedule: Schedule.recurs(2) })

/** Runs a request to its end on the TestClock. */
const play = (replies, request, options = {}) =>
  Effect.gen(function* () {
    const { queue, sent } = yield* scripted({ "/x": replies }, options)
    const fiber = yield* start(Effect.merge(queue.response(get("/x", request))))
    yield* TestClock.adjust("10 minutes")
    return { outcome: yield* Fiber.join(fiber), sent, sentAt: sent.map(({ at }) => at) }
  })

describe("timeouts", () => {
  it.scoped("grow by the multiplier, as Volley's 2.5 and 5 seconds do", () =>
    Effect.gen(function* () {
      const { outcome, sentAt } = yield* play(never, {}, { retry: Volley.classic.retry })
      expect(sentAt).toEqual([0, 2500])
      expect(outcome._tag).toBe("TimeoutError")
      expect(Duration.toMillis(outcome.networkTime)).toBe(7500)
    })
  )

  it.scoped("let a slow GET succeed on its second attempt", () =>
    Effect.gen(function* () {
      const { outcome } = yield* play({ delay: "15 seconds", body: "late" }, {})
      expect(outcome).toMatchObject({ value: "late", attempts: 2 })
    })
  )

  it.scoped("never resend a POST, unless it says that it is idempotent", () =>
    Effect.gen(function* () {
      const once = yield* play({ delay: "15 seconds" }, { method: "POST" })
      expect([once.outcome._tag, once.sent.length]).toEqual(["TimeoutError", 1])
      const again = yield* play({ delay: "15 seconds" }, { method: "POST", idempotent: true })
      expect(again.outcome.attempts).toBe(2)
    })
  )

  it.scoped("are off under RetryPolicy.none", () =>
    Effect.gen(function* () {
      const { outcome } = yield* play({ delay: "9 minutes", body: "ok" }, { retry: RetryPolicy.none })
      expect(outcome.value).toBe("ok")
    })
  )

  it.scoped("measure silence, while the deadline ends a body that drips for ever", () =>
    Effect.gen(function* () {
      let drip
      const origin = yield* serve((_, response) => (drip = () => new Promise((done) => response.write("x", done))))
      const { queue } = yield* openQueue({ retry: RetryPolicy.make({ timeout: 200, deadline: 350, maxRetries: 0 }) })
      const fiber = yield* start(queue.execute(get(origin.url)))
      yield* origin.awaitHits(1)
      for (let step = 0; step < 7; step++) {
        expect(fiber.unsafePoll()).toBeNull()
        yield* Effect.promise(drip)
        yield* Effect.repeatN(settle, 2)
        yield* TestClock.adjust(50)
      }
      expect((yield* failureOf(fiber)).message).toContain("the deadline of 350 ms passed")
      yield* origin.awaitClosed(0)
    })
  )

  it.scoped("the deadline counts time in the queue, and ends only its own caller", () =>
    Effect.gen(function* () {
      const retry = RetryPolicy.make({ deadline: 1000 })
      const { queue } = yield* scripted({ "/x": { delay: 1200, body: "ok" } }, { retry })
      const early = yield* start(queue.execute(get("/x")))
      yield* TestClock.adjust(500)
      const late = yield* start(queue.execute(get("/x")))
      yield* TestClock.adjust(700)
      expect([(yield* failureOf(early))._tag, yield* Fiber.join(late)]).toEqual(["TimeoutError", "ok"])
      yield* queue.pause
      const queued = yield* start(queue.execute(get("/x")))
      yield* TestClock.adjust(1000)
      expect((yield* failureOf(queued))._tag).toBe("TimeoutError")
    })
  )
})

describe("what is retried", () => {
  it.scoped.each([
    [{ fail: "reset" }, 3, "NetworkError"],
    [{ fail: "refused" }, 3, "NoConnectionError"],
    ...[408, 429].map((status) => [{ status }, 3, "ClientError"]),
    ...[502, 503, 504, 529].map((status) => [{ status }, 3, "ServerError"]),
    ...[401, 403].map((status) => [{ status }, 1, "AuthFailureError"]),
    ...[400, 404].map((status) => [{ status }, 1, "ClientError"]),
    ...[304, 500, 501].map((status) => [{ status }, 1, "ServerError"])
  ])("%j", ([reply, attempts, tag]) =>
    Effect.gen(function* () {
      const { outcome, sent } = yield* play(reply, {})
      expect([sent.length, outcome._tag]).toEqual([attempts, tag])
    })
  )

  it.scoped("the classic policy retries a 401 but not a 503", () =>
    Effect.gen(function* () {
      const { retry } = Volley.classic
      expect((yield* play({ status: 401 }, { retry })).sent).toHaveLength(2)
      expect((yield* play({ status: 503 }, { retry })).sent).toHaveLength(1)
    })
  )

  it.scoped("retryOn and the schedule see the error", () =>
    Effect.gen(function* () {
      const schedule = Schedule.whileInput(Schedule.spaced(1000), (error) => error.response.status === 500)
      const retry = RetryPolicy.make({ retryOn: () => true, schedule })
      const { outcome, sentAt } = yield* play(
        [500, 500, 500, 418].map((status) => ({ status })),
        { retry }
      )
      expect([outcome.response.status, sentAt]).toEqual([418, [0, 1000, 2000, 3000]])
    })
  )

  it.scoped("a PUT sends the same bytes twice, but a stream only once", () =>
    Effect.gen(function* () {
      const bytes = yield* play([{ status: 503 }, {}], { method: "PUT", body: HttpBody.text("same") })
      expect(bytes.sent.map(({ body }) => String(body))).toEqual(["same", "same"])
      const body = HttpBody.stream(Stream.make(Buffer.from("once")))
      const stream = yield* play([{ status: 503 }, {}], { method: "PUT", body })
      expect([stream.outcome._tag, stream.sent.map(({ body }) => String(body))]).toEqual(["ServerError", ["once"]])
    })
  )

  it.scopedLive("a GET succeeds on a new socket after the origin closed the idle one", () =>
    Effect.gen(function* () {
      const origin = yield* serve((_, response) => response.end("ok"))
      const { queue } = yield* openQueue({ retry: instantly })
      yield* queue.execute(get(origin.url))
      origin.hits[0].socket.destroy()
      expect(yield* queue.execute(get(origin.url))).toBe("ok")
      expect(origin.hits[1].socket).not.toBe(origin.hits[0].socket)
    })
  )
})

describe("resendRefused", () => {
  const post = { method: "POST", retry: RetryPolicy.patient }
  const inASecond = { "retry-after": "1" }

  it.scoped.each([
    [{ status: 429 }, 2],
    [{ status: 403, body: "You have exceeded a secondary rate limit" }, 2],
    [{ status: 503, headers: inASecond }, 1],
    [{ status: 529, headers: inASecond }, 2],
    [{ status: 403, body: "Forbidden" }, 1],
    [{ status: 503 }, 1],
    [{ status: 504, headers: inASecond }, 1],
    [{ fail: "reset" }, 1]
  ])("sends a POST again only if it was refused for its rate: %j", ([reply, attempts]) =>
    Effect.map(play([reply, {}], post), ({ sent }) => expect(sent).toHaveLength(attempts))
  )

  it.scoped("does not send a POST again once a later attempt may have been carried out", () =>
    Effect.map(play([{ status: 429 }, { fail: "reset" }, {}], post), ({ outcome, sent }) =>
      expect([outcome._tag, sent.length]).toEqual(["NetworkError", 2])
    )
  )

  it.scoped("cannot send a stream twice", () => {
    const body = HttpBody.stream(Stream.make(Buffer.from("once")))
    return Effect.map(play([{ status: 429 }, {}], { ...post, body }), ({ sent }) => expect(sent).toHaveLength(1))
  })

  it.scoped("has to be a boolean", () =>
    Effect.map(play({}, { retry: RetryPolicy.make({ resendRefused: "yes" }) }), ({ outcome }) =>
      expect(outcome.message).toContain("resendRefused")
    )
  )
})

describe("pauses", () => {
  it.scoped("grow, and leave the dispatcher to others", () =>
    Effect.gen(function* () {
      const { queue, sent } = yield* scripted({ "/x": { status: 503 }, "/other": { body: "ok" } }, { concurrency: 1 })
      const failing = yield* start(queue.execute(get("/x")))
      expect(yield* queue.execute(get("/other"))).toBe("ok")
      yield* TestClock.adjust("1 minute")
      yield* failureOf(failing)
      const [first, , second, third] = sent.map(({ at }) => at)
      expect(Math.abs(second - first - 200)).toBeLessThanOrEqual(41)
      expect(Math.abs(third - second - 400)).toBeLessThanOrEqual(81)
    })
  )

  it.scoped.each([
    ["0", [0, 0]],
    ["2", [0, 2000]],
    ["Thu, 01 Jan 1970 00:00:30 GMT", [0, 30_000]],
    ["Wed, 31 Dec 1969 00:00:00 GMT", [0, 0]],
    ["soon", [0, 700]],
    ["-5", [0, 700]],
    ["9999999999", [0]]
  ])("follow Retry-After: %j", ([value, expected]) =>
    Effect.gen(function* () {
      const retry = RetryPolicy.make({ schedule: Schedule.spaced(700), maxRetries: 1 })
      const { sentAt } = yield* play({ status: 503, headers: { "retry-after": value } }, { retry })
      expect(sentAt).toEqual(expected)
    })
  )
})
