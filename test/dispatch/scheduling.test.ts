import { describe, expect, it } from "@effect/vitest"
import { Effect, Fiber, TestClock } from "effect"
import { A, atOnce, B, cached, get, scripted, settle, start, times } from "../support/queue.js"
import { temporaryFolder } from "../support/system.js"

describe("priorities", () => {
  it.scoped("go out most urgent first, and in order of arrival within one", () =>
    Effect.gen(function* () {
      const { paths, queue } = yield* scripted({ "*": {} }, { concurrency: 1 })
      yield* queue.pause
      for (const name of ["low1", "normal1", "high1", "low2", "immediate1", "normal2", "high2"]) {
        yield* start(queue.execute(get(`/${name}`, { priority: name.slice(0, -1) })))
      }
      expect(paths()).toEqual([])
      yield* queue.resume
      yield* queue.awaitIdle
      expect(paths()).toEqual(["/immediate1", "/high1", "/high2", "/normal1", "/normal2", "/low1", "/low2"])
    })
  )

  it.scoped("keep their order through a disk that answers out of order", () =>
    Effect.gen(function* () {
      const cache = { directory: yield* temporaryFolder }
      const { paths, queue } = yield* scripted({ "*": {} }, { concurrency: 1, cache })
      const asked = times(200, (index) => `/${index}`)
      yield* atOnce(asked.map((path) => queue.execute(get(path))))
      expect(paths()).toEqual(asked)
    })
  )

  it.scoped("do not delay a cache hit, and a duplicate promotes its flight", () =>
    Effect.gen(function* () {
      const hold = yield* Effect.makeLatch()
      const script = { "/busy": { hold }, "/cached": cached("stored"), "*": {} }
      const { paths, queue } = yield* scripted(script, { concurrency: 1 })
      yield* queue.execute(get("/cached"))
      yield* start(queue.execute(get("/busy")))
      for (const priority of ["low", "normal", "high"]) yield* start(queue.execute(get(`/${priority}`, { priority })))
      yield* start(queue.execute(get("/low", { priority: "high" })))
      expect(yield* queue.execute(get("/cached", { priority: "low" }))).toBe("stored")
      yield* hold.open
      yield* queue.awaitIdle
      expect(paths()).toEqual(["/cached", "/busy", "/high", "/low", "/normal"])
    })
  )
})

describe("limits", () => {
  it.scoped("no more exchanges run at once than there are dispatchers", () =>
    Effect.gen(function* () {
      const { queue, sent } = yield* scripted({ "*": { delay: 100 } }, { concurrency: 3 })
      const all = yield* start(atOnce(times(7, (index) => queue.execute(get(`/${index}`)))))
      yield* TestClock.adjust(300)
      yield* Fiber.join(all)
      expect(sent.map(({ at }) => at)).toEqual([0, 0, 0, 100, 100, 100, 200])
    })
  )

  it.scoped("a slow origin takes only its own share of the dispatchers", () =>
    Effect.gen(function* () {
      const script = { [`${A}/*`]: { hold: Effect.never }, [`${B}/*`]: { body: "b" } }
      const { queue, sent } = yield* scripted(script, { concurrency: 3, perOrigin: { concurrency: 2 } })
      yield* start(atOnce(times(10, (index) => queue.execute(get(`/${index}`, { priority: "high" })))))
      expect(yield* queue.execute(get(`${B}/x`, { priority: "low" }))).toBe("b")
      expect(sent).toHaveLength(3)
    })
  )

  it.scoped.each([
    [2, [0, 0, 1000, 1000, 2000]],
    [0.5, [0, 2000, 4000, 6000, 8000]],
    [{ limit: 3, interval: "5 seconds" }, [0, 0, 0, 5000, 5000]]
  ])("a rate of %j spaces one origin's requests, and holds no dispatcher meanwhile", ([rate, expected]) =>
    Effect.gen(function* () {
      const { queue, sent } = yield* scripted({ "*": {} }, { concurrency: 1, perOrigin: { rate } })
      const all = yield* start(atOnce(times(5, (index) => queue.execute(get(`/${index}`)))))
      yield* queue.execute(get(`${B}/x`))
      yield* TestClock.adjust("8 seconds")
      yield* Fiber.join(all)
      expect(sent.filter(({ url }) => url.startsWith(A)).map(({ at }) => at)).toEqual(expected)
    })
  )

  it.scoped("a queued request that the cache answers after all uses up none of the rate", () =>
    Effect.gen(function* () {
      const { queue, sent } = yield* scripted({ "*": cached("x") }, { perOrigin: { rate: 1 } })
      yield* queue.execute(get("/first"))
      // Their timeouts differ, so they do not merge, and all but the first find its response stored.
      const equal = times(4, (index) => queue.execute(get("/same", { timeout: 1000 + index })))
      const all = yield* start(atOnce([...equal, queue.execute(get("/last"))]))
      yield* TestClock.adjust("10 seconds")
      yield* Fiber.join(all)
      expect(sent.map(({ at }) => at)).toEqual([0, 1000, 2000])
    })
  )

  it.scoped("a rate limit outlasts the forgetting of idle origins", () =>
    Effect.gen(function* () {
      const { queue, sent } = yield* scripted({ "*": {} }, { perOrigin: { rate: 1 } })
      yield* queue.execute(get("/first"))
      for (let index = 0; index < 200; index++) yield* queue.execute(get(`https://${index}.other.test/`))
      yield* start(queue.execute(get("/second")))
      yield* TestClock.adjust(1000)
      expect(sent.at(-1)).toMatchObject({ url: `${A}/second`, at: 1000 })
    })
  )

  it.scoped("one request over maxPending fails at once, and the others go on", () =>
    Effect.gen(function* () {
      const hold = yield* Effect.makeLatch()
      const { queue } = yield* scripted({ "*": { hold, body: "ok" } }, { maxPending: 2 })
      const admitted = yield* start(atOnce([queue.execute(get("/1")), queue.execute(get("/2"))]))
      expect(yield* Effect.flip(queue.execute(get("/3")))).toMatchObject({ _tag: "LimitError", limit: "maxPending" })
      yield* hold.open
      expect(yield* Fiber.join(admitted)).toEqual(["ok", "ok"])
      expect(yield* queue.execute(get("/3"))).toBe("ok")
    })
  )
})

describe("pause and awaitIdle", () => {
  it.scoped("a paused queue finishes what is under way and answers from the cache", () =>
    Effect.gen(function* () {
      const hold = yield* Effect.makeLatch()
      const { paths, queue } = yield* scripted({ "/held": { hold, ...cached("held") }, "*": {} })
      const underWay = yield* start(queue.execute(get("/held")))
      yield* queue.pause
      yield* start(queue.execute(get("/later")))
      yield* hold.open
      expect(yield* Fiber.join(underWay)).toBe("held")
      expect(yield* queue.execute(get("/held"))).toBe("held")
      expect(paths()).toEqual(["/held"])
    })
  )

  it.scoped("awaitIdle waits for a refresh that has no caller", () =>
    Effect.gen(function* () {
      const hold = yield* Effect.makeLatch()
      const replies = [cached("old", "max-age=0, stale-while-revalidate=60"), { hold, ...cached("new") }]
      const { queue } = yield* scripted({ "/x": replies })
      yield* Effect.repeatN(queue.execute(get("/x")), 1)
      const idle = yield* start(queue.awaitIdle)
      yield* settle
      expect(idle.unsafePoll()).toBeNull()
      yield* hold.open
      yield* Fiber.join(idle)
      expect(yield* queue.execute(get("/x"))).toBe("new")
    })
  )
})
