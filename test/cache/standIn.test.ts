import { describe, expect, it } from "@effect/vitest"
import { Effect, Fiber, TestClock } from "effect"
import { RetryPolicy } from "effect-volley"
import { A, cached, collect, counting, failureOf, get, scripted, start } from "../support/queue.js"

const old = cached("old", "max-age=1, stale-if-error=600")
const hang = { hold: Effect.never }

/** A queue whose entry for "/" is stale, and whose origin gives `later` from now on. */
const stale = (later, first = old, script = {}) =>
  Effect.gen(function* () {
    const opened = yield* scripted({ "/": [first, later], ...script }, { retry: RetryPolicy.none })
    yield* opened.queue.execute(get("/"))
    yield* TestClock.adjust(2000)
    return opened
  })

describe("a stale response", () => {
  it.scoped.each([{ fail: "reset" }, { fail: "refused" }, { status: 503 }])("stands in for %o", (later) =>
    Effect.gen(function* () {
      const { queue } = yield* stale(later)
      expect(yield* queue.response(get("/"))).toMatchObject({ value: "old", source: "stale" })
    })
  )

  it.scoped("does not stand in for a cancel, a limit or a 404", () =>
    Effect.gen(function* () {
      const held = yield* stale(hang)
      const fiber = yield* start(held.queue.execute(get("/", { tag: "mine" })))
      yield* held.queue.cancel("mine")
      const large = (yield* stale({ body: "far too long" })).queue.execute(get("/", { maxBodyBytes: 5 }))
      const gone = (yield* stale({ status: 404 })).queue.execute(get("/"))
      const errors = yield* Effect.all([failureOf(fiber), Effect.flip(large), Effect.flip(gone)])
      expect(errors.map(({ _tag }) => _tag)).toEqual(["CancelledError", "LimitError", "ClientError"])
    })
  )

  it.scoped("does not stand in once it has been invalidated", () =>
    Effect.gen(function* () {
      const { queue } = yield* stale({ delay: 10, fail: "reset" })
      const fiber = yield* start(queue.execute(get("/")))
      yield* Effect.zipRight(queue.invalidate(`${A}/`), TestClock.adjust(10))
      expect((yield* failureOf(fiber))._tag).toBe("NetworkError")
    })
  )

  it.scoped("does not stand in for a reload", () =>
    Effect.gen(function* () {
      const { queue } = yield* stale({ fail: "reset" })
      expect((yield* Effect.flip(queue.execute(get("/", { cache: "reload" }))))._tag).toBe("NetworkError")
    })
  )

  it.scoped("stands in at the deadline, unless it is a redirect, which would lead to more waiting", () =>
    Effect.gen(function* () {
      const redirect = { status: 302, headers: { ...old.headers, location: "/next" } }
      const both = [yield* stale(hang), yield* stale(hang, redirect, { "/next": [{}, hang] })]
      const request = get("/", { retry: RetryPolicy.make({ timeout: 5000, deadline: 100 }) })
      const [plain, moved] = yield* Effect.forEach(both, ({ queue }) => start(queue.execute(request)))
      yield* TestClock.adjust(100)
      expect([yield* Fiber.join(plain), (yield* failureOf(moved))._tag]).toEqual(["old", "TimeoutError"])
    })
  )
})

it.scoped("a stream that comes back for its refresh gets that one, though it could not be stored", () =>
  Effect.gen(function* () {
    const count = counting("no-store")
    const { queue, sent } = yield* scripted({
      "/": () => (sent.length === 1 ? cached("old", "max-age=1, stale-while-revalidate=600") : count())
    })
    yield* Effect.zipRight(queue.execute(get("/")), TestClock.adjust(2000))
    const responses = yield* collect(queue.stream(get("/")))
    expect([responses.map(({ value }) => value), sent.length]).toEqual([["old", "1"], 2])
  })
)
