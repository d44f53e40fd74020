import { describe, expect, it } from "@effect/vitest"
import { Effect, Fiber, Schedule, Schema, TestClock } from "effect"
import { Client, Request, RetryPolicy } from "effect-volley"
import * as Testing from "effect-volley/Testing"
import { afterEach, vi } from "vitest"
import { storeWith } from "../support/cache.js"
import { makeWallClock } from "../support/clock.js"
import { A, cached, failureOf, get, scripted, settle, start } from "../support/queue.js"

const HOUR = 3_600_000
const never = { hold: Effect.never }

afterEach(() => {
  vi.useRealTimers()
})

describe.each([-HOUR, HOUR])("a wall clock that jumps by %i ms", (jump) => {
  /** Starts a request and lets the clock jump. It must end after exactly so many milliseconds. */
  const endsAfter = (millis, script, options, before = () => Effect.void) =>
    Effect.gen(function* () {
      const wallClock = yield* makeWallClock
      const { queue } = yield* wallClock.provideTo(scripted(script, options))
      yield* before(queue)
      const fiber = yield* start(Effect.catchAll(queue.execute(get("/")), (error) => Effect.succeed(error._tag)))
      yield* wallClock.jump(jump)
      yield* Effect.zipRight(TestClock.adjust(millis - 1), settle)
      expect(fiber.unsafePoll()).toBe(null)
      yield* TestClock.adjust(1)
      return yield* Fiber.join(fiber)
    })

  it.scoped("changes no timeout", () =>
    Effect.gen(function* () {
      const retry = RetryPolicy.make({ timeout: 500, maxRetries: 0 })
      expect(yield* endsAfter(500, { "*": never }, { retry })).toBe("TimeoutError")
    })
  )

  it.scoped("changes no deadline", () =>
    Effect.gen(function* () {
      const retry = RetryPolicy.make({ deadline: 700 })
      expect(yield* endsAfter(700, { "*": never }, { retry })).toBe("TimeoutError")
    })
  )

  it.scoped("changes no pause, even of a Schedule that reads the time", () =>
    Effect.gen(function* () {
      const retry = RetryPolicy.make({ schedule: Schedule.fixed(400) })
      const script = { "*": [{ fail: "reset" }, { fail: "reset" }, { body: "ok" }] }
      expect(yield* endsAfter(800, script, { retry })).toBe("ok")
    })
  )

  it.scoped("changes no Retry-After", () =>
    Effect.gen(function* () {
      const script = { "*": [{ status: 503, headers: { "retry-after": "3" } }, { body: "ok" }] }
      expect(yield* endsAfter(3000, script, {})).toBe("ok")
    })
  )

  it.scoped("changes no rate", () =>
    Effect.gen(function* () {
      const useUp = (queue) => queue.execute(get("/first"))
      expect(yield* endsAfter(1000, { "*": { body: "ok" } }, { perOrigin: { rate: 1 } }, useUp)).toBe("ok")
    })
  )
})

it("fake timers that leave the monotonic clock alone still bring a timeout", async () => {
  vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout", "Date"] })
  const stack = Testing.makeStack({ "*": never })
  const retry = RetryPolicy.make({ timeout: 2000, maxRetries: 0 })
  const client = Client.make({ stack: stack.layer, cache: "none", retry })
  const ending = client.execute(get("/")).catch((error) => error._tag)
  await Effect.runPromise(stack.awaitSent(1))
  await vi.advanceTimersByTimeAsync(2500)
  expect(await ending).toBe("TimeoutError")
})

it.scoped("a stale response that the parser refuses does not lift the deadline", () =>
  Effect.gen(function* () {
    const options = { staleIfError: "1 day", retry: RetryPolicy.make({ deadline: 2000 }) }
    const { queue, sent } = yield* scripted({ "*": [{ json: 1 }, never] }, options)
    yield* queue.execute(get("/"))
    const fiber = yield* start(queue.execute(Request.schemaJson(`${A}/`, Schema.String)))
    yield* TestClock.adjust(2000)
    expect([(yield* failureOf(fiber))._tag, sent.length]).toEqual(["TimeoutError", 2])
  })
)

it.scoped("closing does not wait out its grace for a refresh on a Clock that stands still", () =>
  Effect.gen(function* () {
    const stale = cached("old", "max-age=0, stale-while-revalidate=600")
    const { close, queue, sent } = yield* scripted({ "*": [stale, { delay: 1000 }] }, { shutdownGrace: "1 hour" })
    yield* Effect.all([queue.execute(get("/")), queue.execute(get("/")), settle, close])
    expect(sent.map(({ aborted }) => aborted)).toEqual([false, true])
  })
)

it.scoped("a store that could not answer a busy event loop is not taken to have hung", () =>
  Effect.gen(function* () {
    vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout"] })
    let now = 0
    const spy = vi.spyOn(performance, "now").mockImplementation(() => now)
    yield* Effect.addFinalizer(() => Effect.sync(() => spy.mockRestore()))
    const latch = yield* Effect.makeLatch()
    const store = yield* storeWith(({ get }) => ({ get: (key) => latch.whenOpen(get(key)) }))
    const { logs, queue } = yield* scripted({ "*": { body: "ok" } }, { cache: store.layer })
    const fiber = yield* start(queue.execute(get("/")))
    // Forty turns of the event loop, which take two seconds each.
    for (let turn = 0; turn < 40; turn++) {
      now += 2000
      vi.advanceTimersToNextTimer()
    }
    yield* latch.open
    expect([yield* Fiber.join(fiber), logs]).toEqual(["ok", []])
  })
)

it("a client that was used under fake timers still times out under real ones", async () => {
  const stack = Testing.makeStack({ "/faked": {}, "/real": never })
  const client = Client.make({ stack: stack.layer, cache: "none" })
  const retry = RetryPolicy.make({ timeout: 20, maxRetries: 0 })

  vi.useFakeTimers()
  await client.execute(get("/faked", { retry }))
  vi.useRealTimers()
  await Effect.runPromise(settle)

  expect(await client.execute(get("/real", { retry })).catch((error) => error._tag)).toBe("TimeoutError")
})
