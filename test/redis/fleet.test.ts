import { describe, expect, it } from "@effect/vitest"
import { Effect, Fiber } from "effect"
import { Cache, RetryPolicy } from "effect-volley"
import * as RedisCache from "effect-volley/RedisCache"
import { connect, createServer } from "node:net"
import { createClient, createCluster, createSentinel } from "redis"
import { listen } from "../support/origin.js"
import { A, atOnce, cached, counting, get, scripted, start, times } from "../support/queue.js"
import { follow, hasRedis, startCluster, startPair, startRedis, startSentinel } from "../support/redis.js"
import { eventually } from "../support/system.js"

// Patient, so that a busy machine is not taken for a slow Redis.
const layerOf = (options) => RedisCache.layer({ timeout: "20 seconds", ...options })

const connected = (client) =>
  Effect.acquireRelease(
    Effect.promise(() => client.on("error", () => {}).connect()),
    () => Effect.promise(async () => client.destroy())
  )

/** Two processes with a memory tier each, at one origin whose bodies count up. */
const twoMembers = (optionsOf) =>
  Effect.gen(function* () {
    const script = { "*": counting() }
    const member = Effect.flatMap(optionsOf, (options) =>
      scripted(script, { cache: Cache.layerTiered(layerOf(options), { maxLag: "1 hour" }) })
    )
    return (yield* Effect.all([member, member])).map(({ queue }) => queue)
  })

const read = (queue, path) => Effect.zipLeft(queue.execute(get(path)), queue.awaitIdle)

let probes = 0

/** What one stores the other finds, and what one invalidates the other drops from its memory. */
const expectSharing = (a, b) =>
  Effect.gen(function* () {
    const [path, before] = yield* eventually(
      Effect.gen(function* () {
        const path = `/probe/${probes++}`
        const value = yield* read(a, path)
        expect(yield* read(b, path)).toBe(value)
        return [path, value]
      })
    )
    yield* a.invalidate(A + path)
    yield* eventually(Effect.map(read(b, path), (value) => expect(value).not.toBe(before)))
  })

describe.skipIf(!hasRedis)("Redis as it is run in production", { timeout: 60_000 }, () => {
  it.scopedLive.each(["url", "client"])("a failover loses no invalidation, given a %s", (kind) =>
    Effect.gen(function* () {
      const { primary, replica } = yield* startPair
      let target = primary
      const forward = (socket) =>
        socket
          .on("error", () => {})
          .pipe(connect(target.port, "127.0.0.1").on("error", () => {}))
          .pipe(socket)
      const url = `redis://127.0.0.1:${(yield* listen(createServer(forward))).port}`
      const [a, b] = yield* twoMembers(
        kind === "url"
          ? Effect.succeed({ url })
          : Effect.map(
              Effect.suspend(() => connected(createClient({ url }))),
              (client) => ({ client })
            )
      )
      expect([yield* read(a, "/x"), yield* read(b, "/x")]).toEqual(["1", "1"])
      yield* eventually(Effect.map(replica.command("KEYS", "*:entry:*"), (keys) => expect(keys).toHaveLength(1)))
      yield* (target = replica).command("REPLICAOF", "NO", "ONE")
      yield* follow(primary, replica)
      yield* a.invalidate(`${A}/x`)
      expect(yield* replica.command("KEYS", "*:entry:*")).toEqual([])
      yield* eventually(Effect.map(read(b, "/x"), (value) => expect(value).toBe("2")))
      yield* expectSharing(b, a)
    })
  )

  it.scopedLive("a Sentinel's client carries the cache, before and after a failover", () =>
    Effect.gen(function* () {
      const { primary, replica } = yield* startPair
      const sentinel = yield* startSentinel(primary)
      const options = { name: "main", sentinelRootNodes: [{ host: "127.0.0.1", port: sentinel.port }] }
      const [a, b] = yield* twoMembers(
        Effect.map(
          Effect.suspend(() => connected(createSentinel(options))),
          (client) => ({ client })
        )
      )
      yield* expectSharing(a, b)
      yield* eventually(sentinel.command("SENTINEL", "FAILOVER", "main"))
      yield* eventually(
        Effect.map(sentinel.command("SENTINEL", "GET-MASTER-ADDR-BY-NAME", "main"), ([, port]) =>
          expect(Number(port)).toBe(replica.port)
        )
      )
      yield* primary.stop
      yield* expectSharing(b, a)
    })
  )

  it.scopedLive.each([true, false])("a cluster's client reaches the keys of all three nodes (open: %s)", (isOpen) =>
    Effect.gen(function* () {
      const nodes = yield* startCluster
      const make = Effect.sync(() => createCluster({ rootNodes: [{ url: nodes[0].url }] }))
      const [a, b] = yield* twoMembers(
        Effect.map(isOpen ? Effect.flatMap(make, connected) : make, (client) => ({ client }))
      )
      const counts = Effect.forEach(nodes, (node) =>
        Effect.map(node.command("KEYS", "*:entry:*"), (keys) => keys.length)
      )
      const total = Effect.map(counts, (all) => all.reduce((sum, count) => sum + count))
      yield* atOnce(times(60, (i) => read(a, `/${i % 2}/${i}`)))
      expect([Math.min(...(yield* counts)) > 0, yield* total]).toEqual([true, 60])
      yield* b.invalidatePrefix(`${A}/0/`)
      expect(yield* total).toBe(30)
      yield* b.clearCache
      expect(yield* total).toBe(0)
      yield* expectSharing(a, b)
    })
  )

  it.scopedLive("an invalidated variant is not written back with another", () =>
    Effect.gen(function* () {
      const { url } = yield* startRedis()
      let version = 1
      const script = { "*": () => cached(`v${version}`, "max-age=60", { vary: "accept-language" }) }
      const [a, b] = yield* Effect.all(times(2, () => scripted(script, { cache: layerOf({ url }) })))
      const inLanguage = (language) => get("/x", { headers: { "accept-language": language } })
      yield* Effect.zipRight(a.queue.execute(inLanguage("en")), a.queue.awaitIdle)
      yield* b.queue.pause
      const french = yield* start(b.queue.execute(inLanguage("fr")))
      // Its read is answered after the French request's, on the same connection.
      yield* b.queue.execute(inLanguage("en"))
      version++
      yield* a.queue.invalidate(`${A}/x`)
      yield* Effect.all([b.queue.resume, Fiber.join(french), b.queue.awaitIdle])
      expect(yield* a.queue.execute(inLanguage("en"))).toBe("v2")
    })
  )
})

describe.skipIf(!hasRedis)("perOrigin.shared", () => {
  const member = (url, script, perOrigin = {}) =>
    scripted(script, { cache: layerOf({ url }), perOrigin: { shared: true, ...perOrigin } })

  it.scopedLive("lets no more through than the rate, for all processes together", () =>
    Effect.gen(function* () {
      const { url } = yield* startRedis()
      const members = yield* Effect.all(
        times(3, () => member(url, { "*": {} }, { rate: { limit: 5, interval: "1 hour" } }))
      )
      const retry = RetryPolicy.make({ deadline: 1500 })
      const all = members.flatMap(({ queue }) =>
        times(4, (i) => Effect.isSuccess(queue.execute(get(`/${i}`, { retry, cache: "no-store" }))))
      )
      expect((yield* atOnce(all)).filter(Boolean)).toHaveLength(5)
      expect(members.flatMap(({ sent }) => sent)).toHaveLength(5)
    })
  )

  it.scopedLive("lets the rest through as the rate allows", () =>
    Effect.gen(function* () {
      const { url } = yield* startRedis()
      const members = yield* Effect.all(
        times(3, () => member(url, { "*": { body: "x" } }, { rate: { limit: 10, interval: 50 } }))
      )
      const all = members.flatMap(({ queue }, m) => times(20, (i) => queue.response(get(`/${m}/${i}`))))
      expect((yield* atOnce(all)).map(({ attempts }) => attempts)).toEqual(times(60, () => 1))
    })
  )

  it.scopedLive("holds the other processes, for that identity alone", () =>
    Effect.gen(function* () {
      const redis = yield* startRedis()
      const script = { "/first": { status: 429, headers: { "retry-after": "50" } }, "*": {} }
      const [a, b] = yield* Effect.all(times(2, () => member(redis.url, script)))
      const as = (token, options) => ({ headers: { authorization: token }, ...options })
      yield* start(a.queue.execute(get("/first", as("SECRET"))))
      yield* eventually(
        Effect.map(redis.command("KEYS", "*:hold:*"), (keys) =>
          expect(keys).toEqual([expect.not.stringContaining("SECRET")])
        )
      )
      yield* start(b.queue.execute(get("/first", as("SECRET"))).pipe(Effect.provide(b.logging)))
      yield* eventually(Effect.sync(() => expect(b.logs).toEqual([expect.stringContaining("wait for")])))
      yield* b.queue.execute(get("/other", as("another")))
      yield* b.queue.execute(get("/unheld", as("SECRET", { retry: RetryPolicy.none })))
      expect(b.paths()).toEqual(["/other", "/unheld"])
    })
  )

  it.scopedLive("shares a hold of an hour for its route alone", () =>
    Effect.gen(function* () {
      const redis = yield* startRedis()
      const refusal = { status: 429, headers: { "retry-after": "3600" } }
      const script = { "/search/1": refusal, "/search/3": refusal, "*": {} }
      const [a, b, c] = yield* Effect.all(times(3, () => member(redis.url, script)))
      const patiently = (path) => get(path, { retry: RetryPolicy.patient })
      yield* start(a.queue.execute(patiently("/search/1")))
      yield* eventually(Effect.map(redis.command("KEYS", "*:hold:*"), (keys) => expect(keys).toHaveLength(1)))
      yield* start(b.queue.execute(patiently("/search/2")).pipe(Effect.provide(b.logging)))
      yield* eventually(Effect.sync(() => expect(b.logs).toHaveLength(1)))

      for (const { queue } of [a, b, c]) {
        for (const path of ["/items/1", "/items/2"]) yield* queue.execute(patiently(path))
      }
      expect(b.paths()).toEqual(["/items/1", "/items/2"])

      // The default policy would not wait so long, so it asks once for a refusal to fail with.
      for (const path of ["/search/3", "/search/4"]) {
        expect((yield* Effect.flip(c.queue.execute(get(path)))).message).toContain("RetryPolicy.patient")
      }
      expect(c.paths()).toEqual(["/items/1", "/items/2", "/search/3"])
    })
  )

  it.scopedLive("goes on without Redis, with one warning", () =>
    Effect.gen(function* () {
      const redis = yield* startRedis()
      const { logs, queue, sent } = yield* member(redis.url, { "*": {} }, { rate: 1000 })
      yield* redis.stop
      yield* atOnce(times(20, (i) => queue.execute(get(`/${i}`))))
      expect([sent.length, logs]).toEqual([20, [expect.stringMatching(/^WARN.*Redis/)]])
    })
  )
})
