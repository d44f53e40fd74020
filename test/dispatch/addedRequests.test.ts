import { describe, expect, it } from "@effect/vitest"
import { Effect, TestClock } from "effect"
import { RetryPolicy } from "effect-volley"
import { cached, get, scripted, settle, times } from "../support/queue.js"
import { eventually, temporaryFolder } from "../support/system.js"

describe("behind a thousand added requests", () => {
  const crowded = (options = {}, reply = { body: "ok" }) =>
    Effect.gen(function* () {
      const opened = yield* scripted({ "/kept": cached("kept"), "*": reply }, options)
      const heard = []
      const add = (path, more = {}) =>
        opened.queue.add(get(path, more), {
          onResponse: ({ value }) => void heard.push(`${path} ${value}`),
          onError: ({ _tag }) => void heard.push(`${path} ${_tag}`)
        })
      yield* opened.queue.execute(get("/kept"))
      yield* Effect.zipRight(opened.queue.awaitIdle, opened.queue.pause)
      yield* Effect.all(times(1000, (i) => add(`/${i}`, { tag: "crowd" })))
      return { ...opened, add, heard, drain: Effect.zipRight(opened.queue.resume, opened.queue.awaitIdle) }
    })

  it.scoped("the order is kept, a higher priority goes first, and equal ones merge", () =>
    Effect.gen(function* () {
      const { add, drain, heard, paths } = yield* crowded({ concurrency: 1 })
      yield* Effect.all([add("/last"), add("/urgent", { priority: "high" }), add("/5"), add("/900"), settle, drain])
      expect(paths()).toEqual(["/kept", "/urgent", ...times(1000, (i) => `/${i}`), "/last"])
      expect(heard).toHaveLength(1004)
    })
  )

  it.scoped.each([
    [1, "at once", { body: "ok" }],
    [32, "a turn later", () => Effect.as(settle, { body: "ok" })],
    [300, "a turn later", () => Effect.as(settle, { body: "ok" })]
  ])("a lower priority goes last, with %i places and an origin that answers %s", ([concurrency, , reply]) =>
    Effect.gen(function* () {
      const { add, drain, paths } = yield* crowded({ concurrency, perOrigin: { concurrency } }, reply)
      yield* Effect.all([add("/low", { priority: "low" }), settle, drain])
      expect(paths().indexOf("/low")).toBe(1001)
    })
  )

  it.scopedLive.each(["memory", "disk"])("the cache still answers from %s", (kind) =>
    Effect.gen(function* () {
      const { add, heard } = yield* crowded({
        cache: kind === "disk" ? { directory: yield* temporaryFolder, memoryBytes: 0 } : kind
      })
      yield* Effect.all([add("/kept"), add("/unknown", { cache: "only-if-cached" })])
      yield* eventually(() => expect(heard.toSorted()).toEqual(["/kept kept", "/unknown CacheMissError"]))
    })
  )

  it.scoped("a cancel works at once, and those behind move up", () =>
    Effect.gen(function* () {
      const { add, drain, heard, paths, queue } = yield* crowded()
      const [first] = yield* Effect.all([add("/last"), add("/last")])
      yield* Effect.zipRight(first.cancel, settle)
      expect(heard).toEqual(["/last CancelledError"])
      expect(yield* queue.cancel("crowd")).toBe(1000)
      yield* drain
      expect([paths(), heard.length, heard.at(-1)]).toEqual([["/kept", "/last"], 1002, "/last ok"])
    })
  )

  it.scoped("a deadline and closing give each one its ending", () =>
    Effect.gen(function* () {
      const timed = yield* crowded({ retry: RetryPolicy.make({ deadline: 100 }) })
      yield* Effect.zipRight(TestClock.adjust(100), timed.queue.awaitIdle)
      const closed = yield* crowded()
      yield* closed.close
      const count = ({ heard }, tag) => heard.filter((it) => it.endsWith(tag)).length
      expect([count(timed, "TimeoutError"), count(closed, "CancelledError")]).toEqual([1000, 1000])
    })
  )
})

it.scoped("added requests that hang hold up none behind them", () =>
  Effect.gen(function* () {
    const { awaitSent, queue, sent } = yield* scripted(
      { "*": () => Effect.never },
      { concurrency: Infinity, perOrigin: { concurrency: Infinity } }
    )
    yield* Effect.all([queue.pause, ...times(600, (i) => queue.add(get(`/${i}`), { onError: () => {} })), queue.resume])
    yield* awaitSent(600)
    expect(sent).toHaveLength(600)
  })
)
