/** What a Redis that is shared with others asks of its clients: key prefixes, ACLs, and no idle connections. */
import { describe, expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { Cache, RetryPolicy } from "effect-volley"
import * as RedisCache from "effect-volley/RedisCache"
import { readFileSync } from "node:fs"
import { join } from "node:path"
import { createClient, createCluster, createSentinel } from "redis"
import { A, cached, collect, counting, get, scripted } from "../support/queue.js"
import { hasRedis, startCluster, startRedis, startSentinel } from "../support/redis.js"
import { eventually, root } from "../support/system.js"

// Patient, so that a busy machine is not taken for a slow Redis.
const layerOf = (options) => RedisCache.layer({ timeout: "20 seconds", ...options })

const read = ({ queue }, path) => Effect.zipLeft(queue.execute(get(path)), queue.awaitIdle)

/** Each gives its servers, and a function that makes a client of them. */
const setups = {
  "a server": Effect.map(startRedis(), (node) => ({
    nodes: [node],
    create: (options) => createClient({ url: node.url, ...options })
  })),
  Sentinel: Effect.gen(function* () {
    const node = yield* startRedis()
    const sentinelRootNodes = [{ host: "127.0.0.1", port: (yield* startSentinel(node)).port }]
    return { nodes: [node], create: (options) => createSentinel({ name: "main", sentinelRootNodes, ...options }) }
  }),
  "a cluster": Effect.map(startCluster, (nodes) => ({
    nodes,
    create: (options) => createCluster({ rootNodes: [{ url: nodes[0].url }], ...options })
  }))
}

const onAll = (nodes, ...command) =>
  Effect.map(
    Effect.forEach(nodes, (node) => node.command(...command)),
    (replies) => replies.flat()
  )

describe.skipIf(!hasRedis).each(Object.keys(setups))("with %s", (name) => {
  it.scopedLive("a client's keyPrefix keeps applications apart, in keys and channels", () =>
    Effect.gen(function* () {
      const { create, nodes } = yield* setups[name]
      const script = { "*": counting() }
      const application = (keyPrefix) => scripted(script, { cache: layerOf({ client: create({ keyPrefix }) }) })
      const staging = yield* application("staging:")
      const live = yield* application(Buffer.from("live:"))
      expect([yield* read(staging, "/x"), yield* read(live, "/x")]).toEqual(["1", "2"])
      yield* staging.queue.clearCache
      expect(yield* read(live, "/x")).toBe("2")

      const stems = (names) => [...new Set(names.map((it) => it.split(":v1:")[0]))].sort()
      expect(stems(yield* onAll(nodes, "KEYS", "*"))).toEqual(["live:volley"])
      const channels = yield* onAll(nodes, "PUBSUB", "CHANNELS", "*volley*")
      expect(stems(channels)).toEqual(["live:volley", "staging:volley"])
    })
  )

  it.scopedLive("every connection that Redis could close for being idle gets the heartbeat", () =>
    Effect.gen(function* () {
      const { create, nodes } = yield* setups[name]
      const member = yield* scripted({ "*": cached("x") }, { cache: layerOf({ client: create({}) }) })
      yield* read(member, "/x")
      // Redis spares subscribers. The test's own connection and the Sentinel's are not the cache's.
      const lastCommands = Effect.map(onAll(nodes, "CLIENT", "LIST", "TYPE", "normal"), (lists) =>
        lists
          .flatMap((list) => String(list).trim().split("\n"))
          .filter((line) => !/name=sentinel|cmd=client\|list/.test(line))
          .map((line) => /cmd=(\S+)/.exec(line)[1])
      )
      yield* eventually(Effect.map(lastCommands, (all) => expect(new Set(all)).toEqual(new Set(["ping"]))))
    })
  )
})

describe.skipIf(!hasRedis)("the user's own client", () => {
  it.scopedLive("may be busy with a blocking command, and the memory tier goes on answering", () =>
    Effect.gen(function* () {
      const redis = yield* startRedis()
      const client = createClient({ url: redis.url }).on("error", () => {})
      yield* Effect.acquireRelease(
        Effect.promise(() => client.connect()),
        () => Effect.sync(() => client.destroy())
      )
      const member = yield* scripted({ "*": counting() }, { cache: Cache.layerTiered(layerOf({ client })) })
      expect(yield* read(member, "/x")).toBe("1")

      client.blPop("jobs", 0).catch(() => {})
      yield* redis.command("CONFIG", "RESETSTAT")
      const statistics = redis.command("INFO", "commandstats")
      const heartbeats = Effect.map(statistics, (text) => Number(/cmdstat_ping:calls=(\d+)/.exec(text)?.[1]))
      yield* eventually(Effect.map(heartbeats, (count) => expect(count).toBeGreaterThanOrEqual(3)))
      expect(yield* read(member, "/x")).toBe("1")
    })
  )
})

describe.skipIf(!hasRedis)("an ACL user", () => {
  const manual = readFileSync(join(root, "docs/scaling.md"), "utf8")
  const documented = /ACL SETUSER ([^`]*)/.exec(manual)[1].replaceAll(/[\\']/g, "").trim().split(/\s+/)

  const openAs = (changes, options = {}) =>
    Effect.gen(function* () {
      const redis = yield* startRedis()
      yield* redis.command("ACL", "SETUSER", ...documented, ...changes)
      const cache = Cache.layerTiered(layerOf({ url: `redis://volley:password@127.0.0.1:${redis.port}/1` }))
      const script = { "/limited": [{ status: 429, headers: { "retry-after": "1" } }, {}], "*": counting() }
      return { redis, ...(yield* scripted(script, { cache, ...options })) }
    })

  const warningsOf = ({ logs }) => logs.filter((line) => line.startsWith("WARN"))

  it.scopedLive("needs no more rights than the manual gives", () =>
    Effect.gen(function* () {
      const member = yield* openAs([], { perOrigin: { rate: 1000, shared: true }, retry: RetryPolicy.make({}) })
      const { queue, redis } = member
      for (const path of ["/a", "/a", "/b", "/limited"]) yield* read(member, path)
      expect(yield* collect(queue.cacheEntries)).toHaveLength(2)
      yield* queue.invalidate(`${A}/a`)
      yield* queue.clearCache
      // The client tells newer servers its version, and does not mind a refusal.
      const denied = (yield* redis.command("ACL", "LOG")).filter(({ object }) => object !== "client|setinfo")
      expect([warningsOf(member), denied]).toEqual([[], []])
    })
  )

  it.scopedLive.each(["resetchannels", "resetkeys", "-evalsha", "-publish", "-zadd", "-unlink", "-get"])(
    "is warned once of a missing right, and requests go on: %s",
    (change) =>
      Effect.gen(function* () {
        const member = yield* openAs([change])
        for (const path of ["/1", "/2", "/3"]) expect(yield* read(member, path)).toBe(path.slice(1))
        yield* eventually(() => expect(warningsOf(member)).toEqual([expect.stringMatching(/ACL user.*~volley:\*/)]))
      })
  )
})
