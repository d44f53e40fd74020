import { describe, expect, it } from "@effect/vitest"
import { Effect, Exit, Fiber } from "effect"
import { Cache } from "effect-volley"
import * as RedisCache from "effect-volley/RedisCache"
import { createClient } from "redis"
import { bodyAt, entryOf, keyOf, openCache } from "../support/cache.js"
import { freePort, serve } from "../support/origin.js"
import { A, atOnce, cached, counting, get, scripted, start, times } from "../support/queue.js"
import { hasRedis, startRedis } from "../support/redis.js"
import { eventually, launchScript } from "../support/system.js"

// Patient, so that a busy machine is not taken for a slow Redis.
const layerOf = (url, options = {}) => RedisCache.layer({ url, timeout: "20 seconds", ...options })
const tierOver = (layer) => Cache.layerTiered(layer, { maxLag: "1 hour" })

const fetchAndStore = (queue, path, options = {}) => Effect.zipLeft(queue.response(get(path, options)), queue.awaitIdle)

const expectValue = (queue, path, value) =>
  eventually(Effect.map(queue.execute(get(path)), (found) => expect(found).toBe(value)))

const expectCaching = (queue) =>
  eventually(Effect.map(fetchAndStore(queue, "/probe"), ({ source }) => expect(source).toBe("cache")))

/** Each try for a lease is one SET. */
const awaitLeaseTries = (redis, count) =>
  eventually(
    Effect.map(redis.command("INFO", "commandstats"), (stats) =>
      expect(Number(/cmdstat_set:calls=(\d+)/.exec(stats)?.[1])).toBeGreaterThanOrEqual(count)
    )
  )

it.scoped.each([
  [{}, "either a url or a client"],
  [{ url: "http://user:SECRET@host" }, "'http://host'"],
  [{ url: "redis://host", prefix: "{a}" }, "'{a}'"],
  [{ client: {} }, "createClient"]
])("a bad option fails the layer by name (%#)", ([options, named]) =>
  Effect.gen(function* () {
    expect((yield* Effect.flip(openCache(RedisCache.layer(options)))).message).toContain(named)
  })
)

describe.skipIf(!hasRedis)("keys in Redis", () => {
  it.scopedLive("expire, show no secret, and go with clearCache, which leaves other prefixes alone", () =>
    Effect.gen(function* () {
      const redis = yield* startRedis()
      const script = { "*": cached("x") }
      const neighbour = yield* scripted(script, { cache: layerOf(redis.url, { prefix: "app1" }) })
      yield* fetchAndStore(neighbour.queue, "/x")
      const theirs = yield* redis.command("KEYS", "*")
      const { queue } = yield* scripted(script, { cache: layerOf(redis.url, { prefix: "app?", keepStale: "1 hour" }) })
      yield* fetchAndStore(queue, "/x?key=SECRET", { headers: { authorization: "SECRET" } })
      const ours = (yield* redis.command("KEYS", "*")).filter((key) => !theirs.includes(key))
      expect(ours).toEqual(times(3, () => expect.stringMatching(/^app\?:v1:\{[\da-f]{32}\}:/)))
      expect(ours.join()).not.toContain("SECRET")
      for (const key of ours) expect(Math.abs((yield* redis.command("TTL", key)) - 3630)).toBeLessThanOrEqual(30)
      yield* queue.clearCache
      expect((yield* redis.command("KEYS", "*")).sort()).toEqual(theirs.sort())
    })
  )

  it.scopedLive("are cleared a batch at a time, by no command that blocks the server", () =>
    Effect.gen(function* () {
      const redis = yield* startRedis()
      const cache = yield* openCache(layerOf(redis.url))
      yield* atOnce(times(500, (index) => cache.set(keyOf(String(index)), entryOf("x"))))
      yield* cache.remove({ _tag: "Prefix", prefix: "" })
      const stats = yield* redis.command("INFO", "commandstats")
      expect(stats).not.toMatch(/cmdstat_(keys|flushdb|flushall|del):/)
      expect(Number(/cmdstat_scan:calls=(\d+)/.exec(stats)[1])).toBeGreaterThan(1)
      expect(yield* redis.command("DBSIZE")).toBe(0)
    })
  )

  it.scopedLive("suit Redis Cluster", () =>
    Effect.gen(function* () {
      const redis = yield* startRedis({
        flags: ["--cluster-enabled", "yes", "--cluster-port", String(yield* freePort)]
      })
      yield* redis.command("CLUSTER", "ADDSLOTSRANGE", "0", "16383")
      yield* eventually(Effect.map(redis.command("CLUSTER", "INFO"), (it) => expect(it).toContain("cluster_state:ok")))
      const { logs, queue } = yield* scripted({ "*": counting() }, { cache: layerOf(redis.url) })
      for (const cookie of ["a", "b"]) yield* fetchAndStore(queue, "/x", { headers: { cookie } })
      yield* queue.invalidate(`${A}/x`, { soft: true })
      yield* queue.invalidatePrefix(A)
      expect([logs, yield* redis.command("DBSIZE")]).toEqual([[], 0])
    })
  )

  it.scopedLive("an entry is not served once Redis has evicted what an invalidation finds it by", () =>
    Effect.gen(function* () {
      const redis = yield* startRedis()
      const cache = yield* openCache(layerOf(redis.url))
      yield* cache.set(keyOf("x", "p"), entryOf("orphan"))
      yield* redis.command("DEL", ...(yield* redis.command("KEYS", "*:name")))
      yield* cache.set(keyOf("x", "q"), entryOf("other"))
      expect(yield* bodyAt(cache, keyOf("x", "p"))).toBeUndefined()
    })
  )

  it.scopedLive("can go through the user's own client, which stays open", () =>
    Effect.gen(function* () {
      const { url } = yield* startRedis()
      const client = yield* Effect.acquireRelease(
        Effect.promise(() => createClient({ url }).connect()),
        (it) => Effect.sync(() => it.destroy())
      )
      const { close, queue } = yield* scripted({ "*": cached("x") }, { cache: layerOf(undefined, { client }) })
      yield* expectCaching(queue)
      yield* close
      expect(yield* Effect.promise(() => client.dbSize())).toBe(3)
    })
  )
})

describe.skipIf(!hasRedis)("leases", () => {
  const member = (redis, origin, gate) => `
    import { Cache, Client, Request, RetryPolicy } from "effect-volley"
    import * as RedisCache from "effect-volley/RedisCache"
    const redis = RedisCache.layer({ url: "${redis.url}", timeout: "20 seconds", maxLeaseWait: "1 minute" })
    const client = Client.make({ cache: Cache.layerTiered(redis), userAgent: "" + process.pid, retry: RetryPolicy.none })
    await client.execute(Request.text("${gate.url}", { cache: "no-store" }))
    const all = await Promise.all(Array.from({ length: 50 }, () => client.execute(Request.text("${origin.url}"))))
    console.log(all.join(""))`

  /** None asks before all have started, since their start-up could starve the holder until its lease ran out. */
  const fleet = (redis, origin) =>
    Effect.gen(function* () {
      const arrived = []
      const gate = yield* serve((_, response) => arrived.push(response))
      const processes = yield* Effect.all(times(8, () => launchScript(member(redis, origin, gate))))
      yield* gate.awaitHits(8)
      for (const response of arrived) response.end()
      return processes
    })

  /** Waits until every process has asked Redis for the entry or its lease. */
  const awaitFleet = (redis) => {
    // Redis shows only a connection's last command, and a heartbeat soon takes its place.
    const askers = new Set()
    const note = (list) => {
      for (const [, id] of list.matchAll(/^id=(\d+) .* cmd=eval/gm)) askers.add(id)
      expect(askers.size).toBe(8)
    }
    return eventually(Effect.map(redis.command("CLIENT", "LIST"), note))
  }

  /**
   * Runs a generator with a Redis of its own. A lease lasts real time, so a machine that stalls for a second loses one.
   * A run that fails after such a loss is made again, twice at most.
   */
  const withRedis = (test, { expectedExpiries = 0, rerunsLeft = 2 } = {}) =>
    Effect.gen(function* () {
      const redis = yield* startRedis()
      const exit = yield* Effect.exit(Effect.scoped(Effect.gen(() => test(redis))))
      const expiries = Number(/expired_keys:(\d+)/.exec(yield* redis.command("INFO", "stats"))[1])
      const hasStalled = Exit.isFailure(exit) && expiries > expectedExpiries
      if (!hasStalled || rerunsLeft === 0) return yield* exit
      return yield* withRedis(test, { expectedExpiries, rerunsLeft: rerunsLeft - 1 })
    })

  it.scopedLive.each([false, true])("eight processes of fifty callers share one fetch (holder killed: %s)", (killed) =>
    withRedis(
      function* (redis) {
        let answer
        const mayAnswer = new Promise((resolve) => (answer = resolve))
        const origin = yield* serve(async (_, response) => {
          await mayAnswer
          response.writeHead(200, { "cache-control": "max-age=60" }).end("x")
        })
        const processes = yield* fleet(redis, origin)
        yield* origin.awaitHits(1)
        yield* awaitFleet(redis)
        const holder = processes.find(({ child }) => String(child.pid) === origin.hits[0].headers["user-agent"])
        if (killed) holder.child.kill("SIGKILL")
        yield* origin.awaitHits(killed ? 2 : 1)
        answer()
        for (const { ended } of processes.filter((it) => !killed || it !== holder)) {
          expect(yield* ended).toMatchObject({ code: 0, stdout: `${"x".repeat(50)}\n` })
        }
        expect(origin.hits).toHaveLength(killed ? 2 : 1)
      },
      { expectedExpiries: killed ? 1 : 0 }
    )
  )

  it.scopedLive("are renewed while they are held", () =>
    Effect.gen(function* () {
      const redis = yield* startRedis()
      const cache = yield* openCache(layerOf(redis.url))
      const millisLeft = new Map()
      // Each look takes another lease, in case a stall has cost the ones before.
      const hasAnyGrown = Effect.gen(function* () {
        yield* cache.lease(keyOf(String(millisLeft.size)))
        for (const key of yield* redis.command("KEYS", "*:lease*")) {
          const left = yield* redis.command("PTTL", key)
          if (left > millisLeft.get(key)) return true
          millisLeft.set(key, left)
        }
        return false
      })
      yield* eventually(Effect.map(hasAnyGrown, (hasGrown) => expect(hasGrown).toBe(true)))
    })
  )

  it.scopedLive("an answer that cannot be shared lets all the others go at once", () =>
    withRedis(function* (redis) {
      const hold = yield* Effect.makeLatch()
      const cache = layerOf(redis.url, { maxLeaseWait: "1 hour" })
      const first = yield* scripted({ "/x": { hold, ...cached("mine", "no-store") } }, { cache })
      const others = yield* Effect.all(times(3, () => scripted({ "/x": { hold: Effect.never } }, { cache })))
      yield* start(first.queue.execute(get("/x")))
      yield* first.awaitSent(1)
      for (const { queue } of others) yield* start(queue.execute(get("/x")))
      yield* awaitLeaseTries(redis, 4)
      expect(others.flatMap(({ sent }) => sent)).toEqual([])
      yield* hold.open
      for (const { awaitSent } of others) yield* awaitSent(1)
    })
  )

  it.scopedLive("one process refreshes while the others serve the stale entry", () =>
    withRedis(function* (redis) {
      const hold = yield* Effect.makeLatch()
      const replies = [cached("old", "max-age=0, stale-while-revalidate=600"), { hold, ...cached("new") }]
      const first = yield* scripted({ "/x": replies }, { cache: tierOver(layerOf(redis.url)) })
      const second = yield* scripted({}, { cache: tierOver(layerOf(redis.url)) })
      yield* fetchAndStore(first.queue, "/x")
      yield* first.queue.execute(get("/x"))
      yield* first.awaitSent(2)
      expect(yield* second.queue.execute(get("/x"))).toBe("old")
      yield* hold.open
      yield* second.queue.awaitIdle
      expect([yield* second.queue.execute(get("/x")), second.sent]).toEqual(["new", []])
    })
  )

  it.scopedLive("a holder that comes back late does not overwrite a newer entry, not even in its own memory", () =>
    Effect.gen(function* () {
      const { url } = yield* startRedis()
      const hold = yield* Effect.makeLatch()
      const late = yield* scripted({ "/x": { hold, ...cached("late") } }, { cache: tierOver(layerOf(url)) })
      const slow = yield* start(late.queue.execute(get("/x")))
      yield* late.awaitSent(1)
      const other = yield* scripted({ "/x": cached("newer") }, { cache: layerOf(url, { maxLeaseWait: 20 }) })
      yield* fetchAndStore(other.queue, "/x")
      yield* hold.open
      expect(yield* Fiber.join(slow)).toBe("late")
      yield* late.queue.awaitIdle
      for (const { queue } of [late, other]) expect(yield* queue.execute(get("/x"))).toBe("newer")
    })
  )

  it.scopedLive("a write from before an invalidation is refused", () =>
    Effect.gen(function* () {
      const cache = yield* openCache(layerOf((yield* startRedis()).url))
      const release = yield* cache.lease(keyOf("x"))
      yield* cache.remove({ _tag: "Prefix", prefix: "" })
      yield* cache.set(keyOf("x"), entryOf("late", Date.now() - 60_000))
      yield* release
      expect(yield* bodyAt(cache, keyOf("x"))).toBeUndefined()
    })
  )
})

describe.skipIf(!hasRedis)("memory tiers", () => {
  it.scopedLive("hear of another machine's invalidations and writes", () =>
    Effect.gen(function* () {
      const { url } = yield* startRedis()
      const script = { "GET /x": counting("max-age=600"), "PUT /x": {} }
      const [one, other] = yield* Effect.all(times(2, () => scripted(script, { cache: tierOver(layerOf(url)) })))
      yield* fetchAndStore(other.queue, "/x")
      const changes = [
        one.queue.invalidate(`${A}/x`),
        one.queue.invalidatePrefix(A),
        one.queue.execute(get("/x", { method: "PUT" })),
        one.queue.execute(get("/x", { cache: "reload" }))
      ]
      for (const [index, change] of changes.entries()) {
        yield* change
        yield* expectValue(other.queue, "/x", String(index + 2))
        yield* other.queue.awaitIdle
      }
    })
  )

  it.scopedLive("do not trust what they held before losing the connection", () =>
    Effect.gen(function* () {
      const redis = yield* startRedis()
      const { queue } = yield* scripted(
        { "/x": [cached("old"), ...times(1000, () => cached("new"))] },
        { cache: tierOver(layerOf(redis.url)) }
      )
      yield* fetchAndStore(queue, "/x")
      yield* redis.command("FLUSHALL")
      expect(yield* queue.execute(get("/x"))).toBe("old")
      yield* redis.command("CLIENT", "KILL", "TYPE", "pubsub")
      yield* expectValue(queue, "/x", "new")
    })
  )
})

describe.skipIf(!hasRedis)("an outage costs one warning, and caching resumes", () => {
  const through = (url, begin, end) =>
    Effect.gen(function* () {
      const { logs, queue } = yield* scripted({ "*": cached("ok") }, { cache: RedisCache.layer({ url }) })
      yield* begin
      for (let index = 0; index < 5; index++) expect((yield* fetchAndStore(queue, `/${index}`)).value).toBe("ok")
      yield* end
      yield* expectCaching(queue)
      expect(logs).toEqual([expect.stringMatching(/^WARN The cache failed.*Redis failed/)])
      expect(logs[0]).not.toContain("SECRET")
    })

  it.scopedLive("when Redis is down at the start", () =>
    Effect.flatMap(freePort, (port) =>
      through(`redis://:SECRET@127.0.0.1:${port}`, Effect.void, startRedis({ port, password: "SECRET" }))
    )
  )

  it.scopedLive("when it restarts", () =>
    Effect.flatMap(startRedis(), ({ port, stop, url }) => through(url, stop, startRedis({ port })))
  )

  it.scopedLive("when it hangs", () =>
    Effect.flatMap(startRedis(), ({ child, url }) =>
      through(
        url,
        Effect.sync(() => child.kill("SIGSTOP")),
        Effect.sync(() => child.kill("SIGCONT"))
      )
    )
  )

  it.scopedLive("when it refuses the password", () =>
    Effect.flatMap(startRedis({ password: "other" }), ({ command, port }) =>
      through(`redis://:SECRET@127.0.0.1:${port}`, Effect.void, command("CONFIG", "SET", "requirepass", "SECRET"))
    )
  )
})
