import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { Cache, Request } from "effect-volley"
import { storeWith } from "../support/cache.js"
import { A, counting, get, scripted } from "../support/queue.js"

it.scoped.each([
  ["fails", () => Effect.fail("the audit log is full")],
  ["makes an error of the reply", (reply) => Effect.succeed({ ...reply, status: 400 })]
])("a write invalidates though intercept %s after it was sent", ([, spoil]) =>
  Effect.gen(function* () {
    const intercept = (request, next) =>
      request.method === "PUT" ? Effect.flatMap(next(request), spoil) : next(request)
    const { queue } = yield* scripted({ "PUT /": {}, "*": counting() }, { intercept })
    yield* queue.execute(get("/"))
    yield* Effect.flip(queue.execute(get("/", { method: "PUT" })))
    expect(yield* queue.execute(get("/"))).toBe("2")
  })
)

it.scoped.each([
  ["hang", false, Effect.uninterruptible(Effect.never)],
  ["hang", true, Effect.never],
  ["fail", false, new Cache.CacheError({ message: "down" })],
  ["fail", true, new Cache.CacheError({ message: "down" })]
])("invalidate removes an entry from a store whose reads %s (soft: %s)", ([, soft, fault]) =>
  Effect.gen(function* () {
    let isFaulty = false
    const store = yield* storeWith(({ get }) => ({ get: (key) => (isFaulty ? fault : get(key)) }))
    const { queue } = yield* scripted({ "*": counting() }, { cache: store.layer })
    yield* Effect.zipRight(queue.execute(get("/")), queue.awaitIdle)
    isFaulty = true
    yield* queue.invalidate(`${A}/`, { soft })
    expect(yield* store.memory.keys(`${A}/`)).toEqual([])
  })
)

it.scoped("a prefix is one of the path, though the base URL has a query", () =>
  Effect.gen(function* () {
    const { queue } = yield* scripted({ "*": counting() }, { baseUrl: `${A}/v1?api_key=k` })
    const readAll = Effect.forEach(["/users/1", "/teams/1"], (path) => queue.execute(Request.text(path)))
    yield* Effect.zipRight(readAll, queue.invalidatePrefix("/users/"))
    expect(yield* readAll).toEqual(["3", "2"])
  })
)
