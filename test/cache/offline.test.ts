import { describe, expect, it } from "@effect/vitest"
import { Effect, Layer, Option, TestClock } from "effect"
import { Cache, RequestQueue, RetryPolicy } from "effect-volley"
import * as RedisCache from "effect-volley/RedisCache"
import { A, cached, collect, get, scripted } from "../support/queue.js"
import { hasRedis, startRedis } from "../support/redis.js"
import { temporaryFolder } from "../support/system.js"

describe("staleIfError", () => {
  const afterwards = (
    first,
    failure,
    { after = "1 hour", queueOptions = { staleIfError: "1 day" }, request = {} } = {}
  ) =>
    Effect.gen(function* () {
      const { queue } = yield* scripted({ "*": [first, failure] }, { retry: RetryPolicy.none, ...queueOptions })
      yield* Effect.either(queue.execute(get("/x", request)))
      yield* TestClock.adjust(after)
      return yield* Effect.match(queue.response(get("/x", request)), {
        onFailure: ({ _tag }) => _tag,
        onSuccess: ({ source, value }) => `${value} ${source}`
      })
    })

  const [plain, down] = [{ body: "old" }, { status: 503 }]

  it.scoped.each([
    ["a response with no headers", plain, down, {}, "old stale"],
    ["no-cache and must-revalidate", cached("old", "no-cache, must-revalidate"), down, {}, "old stale"],
    ["a rate limit", plain, { status: 429 }, {}, "old stale"],
    ["a request's own", plain, down, { queueOptions: {}, request: { staleIfError: "2 hours" } }, "old stale"],
    ["a request's zero", plain, down, { request: { staleIfError: 0 } }, "ServerError"],
    ["too late", plain, down, { after: "25 hours" }, "ServerError"],
    ["no-store", cached("old", "no-store"), down, {}, "ServerError"],
    ["a stored error", { status: 404, headers: { etag: '"1"' } }, down, {}, "ServerError"],
    ["a plain no", plain, { status: 404 }, {}, "ClientError"],
    ["a healthy origin", plain, { body: "new" }, {}, "new network"],
    ["a write", plain, down, { request: { method: "POST" } }, "ServerError"]
  ])("%s", ([, first, failure, options, outcome]) =>
    Effect.map(afterwards(first, failure, options), (it) => expect(it).toBe(outcome))
  )
})

describe("cacheEntries", () => {
  const listed = (queue) =>
    collect(RequestQueue.cacheEntries).pipe(Effect.provideService(RequestQueue.RequestQueue, queue))

  const stores = {
    memory: Effect.succeed("memory"),
    disk: Effect.map(temporaryFolder, (directory) => ({ directory })),
    ...(hasRedis && { redis: Effect.map(startRedis(), ({ url }) => RedisCache.layer({ url, timeout: "20 seconds" })) })
  }

  it.scopedLive.each(Object.keys(stores))("lists what is in %s", (name) =>
    Effect.gen(function* () {
      const script = {
        "/fresh": cached("12345"),
        "/stale": cached("1", "no-cache", { etag: '"1"' }),
        "/gone": cached("")
      }
      const { queue } = yield* scripted(script, { cache: yield* stores[name] })
      for (const path of Object.keys(script)) yield* queue.execute(get(path))
      yield* queue.execute(get("/fresh", { headers: { authorization: "SECRET" } }))
      yield* queue.invalidate(`${A}/gone`)
      const fresh = { url: `${A}/fresh`, status: 200, bytes: 5, fresh: true, receivedAt: expect.any(Number) }
      expect((yield* listed(queue)).sort((a, b) => b.bytes - a.bytes)).toEqual([
        fresh,
        fresh,
        { ...fresh, url: `${A}/stale`, bytes: 1, fresh: false }
      ])
    })
  )

  it.scoped("says so for a user's own store", () =>
    Effect.gen(function* () {
      const own = {
        get: () => Effect.succeed(Option.none()),
        set: () => Effect.void,
        remove: () => Effect.void,
        keys: () => Effect.succeed([])
      }
      const { queue } = yield* scripted({}, { cache: Layer.succeed(Cache.Cache, own) })
      expect((yield* Effect.flip(listed(queue)))._tag).toBe("CacheError")
    })
  )
})
