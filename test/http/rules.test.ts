import { HttpBody } from "@effect/platform"
import { describe, expect, it } from "@effect/vitest"
import { Effect, Fiber, TestClock } from "effect"
import { Request, RetryPolicy } from "effect-volley"
import { A, atOnce, B, cached, counting, get, scripted, start, times } from "../support/queue.js"

const NOW = Date.UTC(2030, 0, 1)
const date = (seconds) => new Date(NOW + seconds * 1000).toUTCString()
const control = (value) => ({ "cache-control": value })

describe("a response is fresh for", () => {
  it.scoped.each([
    [60, control("max-age=60")],
    [60, control('private, Max-Age="60", s-maxage=1')],
    [40, { ...control("max-age=60"), age: "20" }],
    [30, { ...control("max-age=60"), date: date(-30) }],
    [60, { ...control("max-age=60"), expires: date(5) }],
    [90, { expires: date(90) }],
    [90, { expires: "Tuesday, 01-Jan-30 00:01:30 GMT" }],
    [90, { expires: "Tue Jan  1 00:01:30 2030" }],
    [90, { date: date(1000), expires: date(1090) }],
    [100, { "last-modified": date(-1000) }],
    [86_400, { "last-modified": date(-1e8) }],
    [0, { expires: "0", "last-modified": date(-1000) }],
    [0, { expires: "2031-01-01" }],
    [0, control("max-age=-1")],
    [0, control("max-age=60, no-cache")],
    [0, control("max-age=60, no-store")],
    [0, { ...control("max-age=60"), vary: "*" }],
    [0, {}]
  ])("%j", ([seconds, headers]) =>
    Effect.gen(function* () {
      const { queue } = yield* scripted({ "/x": { headers } })
      const sourceAt = (millis) =>
        Effect.zipRight(
          TestClock.setTime(NOW + millis),
          Effect.map(queue.response(get("/x")), (it) => it.source)
        )
      yield* sourceAt(0)
      if (seconds > 0) expect(yield* sourceAt(seconds * 1000 - 1)).toBe("cache")
      expect(yield* sourceAt(seconds * 1000)).toBe("network")
    })
  )
})

describe("a request for an entry that is 30 or 90 seconds into its 60", () => {
  it.scoped.each([
    [{}, "cache", "revalidated"],
    [{ cache: "no-store" }, "network", "network"],
    [{ cache: "reload" }, "network", "network"],
    [{ cache: "no-cache" }, "revalidated", "revalidated"],
    [{ cache: "force-cache" }, "cache", "stale"],
    [{ cache: "only-if-cached" }, "cache", "stale"],
    [{ headers: control("max-age=10") }, "revalidated", "revalidated"],
    [{ headers: control("min-fresh=40") }, "revalidated", "revalidated"],
    [{ headers: control("max-stale=40") }, "cache", "stale"],
    [{ headers: control("max-stale=20") }, "cache", "revalidated"],
    [{ headers: control("no-cache") }, "revalidated", "revalidated"],
    [{ headers: control("no-store") }, "network", "network"],
    [{ headers: { pragma: "no-cache" } }, "revalidated", "revalidated"],
    [{ freshness: { soft: "2 minutes" } }, "cache", "cache"],
    [{ freshness: { soft: 1000, hard: "1 minute" } }, "stale", "revalidated"]
  ])("%j", ([options, ...expected]) =>
    Effect.gen(function* () {
      const reply = ({ headers }) =>
        headers["if-none-match"] ? { status: 304 } : cached("x", "max-age=60", { etag: '"1"' })
      const { queue } = yield* scripted({ "*": reply })
      yield* Effect.forEach(["/30", "/90"], (path) => queue.execute(get(path)))
      yield* TestClock.setTime(30_000)
      const early = yield* queue.response(get("/30", options))
      yield* TestClock.setTime(90_000)
      const late = yield* queue.response(get("/90", options))
      expect([early.source, late.source, early.value, late.value]).toEqual([...expected, "x", "x"])
    })
  )
})

describe("keys", () => {
  it.scoped("are the URL with its parameters, however it is written", () =>
    Effect.gen(function* () {
      const { queue } = yield* scripted({ "*": counting() })
      const requests = [get("/x", { urlParams: { i: 1 } }), get("/x", { urlParams: { i: 2 } }), get("/x?i=1")]
      expect(yield* Effect.forEach([...requests, get("HTTPS://A.test:443/x?i=1#top")], queue.execute)).toEqual([
        ..."1211"
      ])
    })
  )

  it.scoped.each(["authorization", "cookie", "x-api-key", "x-tenant"])("keep identities apart by %s", (name) =>
    Effect.gen(function* () {
      const script = { "*": ({ headers }) => cached(headers[name] ?? "nobody") }
      const { queue, sent } = yield* scripted(script, { credentialHeaders: ["X-Tenant"] })
      const asks = [{ [name]: "ann" }, { [name]: "bob" }, {}].map((headers) => queue.execute(get("/me", { headers })))
      expect(yield* atOnce(asks)).toEqual(["ann", "bob", "nobody"])
      expect(yield* Effect.all(asks)).toEqual(["ann", "bob", "nobody"])
      expect(sent).toHaveLength(3)
    })
  )

  it.scoped("can be replaced, which is how a POST opts in", () =>
    Effect.gen(function* () {
      const { queue } = yield* scripted({ "*": counting() })
      const search = get("/search", { method: "POST", body: HttpBody.text("q"), cacheKey: "search:q" })
      const signed = (signature) => get(`/file?sig=${signature}`, { cacheKey: "file" })
      expect(yield* Effect.forEach([search, search, signed(1), signed(2)], queue.execute)).toEqual([..."1122"])
      yield* queue.invalidate("search:q")
      expect(yield* queue.execute(search)).toBe("3")
    })
  )
})

describe("Vary", () => {
  it.scoped("keeps a variant for each value, and one for no value", () =>
    Effect.gen(function* () {
      const { queue } = yield* scripted({ "/x": counting("max-age=60", { vary: "X-Lang" }) })
      const [without, withIt] = [get("/x"), get("/x", { headers: { "x-lang": "de" } })]
      expect(yield* Effect.forEach([without, without, withIt, withIt, without], queue.execute)).toEqual([..."11221"])
    })
  )

  it.scoped("keeps the eight newest variants", () =>
    Effect.gen(function* () {
      const { queue } = yield* scripted({ "/x": counting("max-age=60", { vary: "x-n" }) })
      const variant = (n) => queue.execute(get("/x", { headers: { "x-n": String(n) } }))
      yield* Effect.all(times(9, variant))
      expect([yield* variant(1), yield* variant(0)]).toEqual(["2", "10"])
    })
  )

  it.scoped.each(["x-a[0]", "(", "constructor, __proto__", ",,"])("survives the value %j", (vary) =>
    Effect.gen(function* () {
      const { queue } = yield* scripted({ "/x": counting("max-age=60", { vary }) })
      expect(yield* Effect.all(times(2, () => queue.execute(get("/x"))))).toEqual(["1", "1"])
    })
  )
})

describe("validation", () => {
  it.scoped.each(["max-age=1", "max-age=1, stale-while-revalidate=60"])("a 304 renews an entry with %s", (first) =>
    Effect.gen(function* () {
      const validators = { etag: '"1"', "last-modified": date(0) }
      const replies = [cached("x", first, validators), { status: 304, headers: control("max-age=60") }]
      const { queue, sent } = yield* scripted({ "/x": replies })
      yield* queue.execute(get("/x"))
      yield* TestClock.adjust("2 seconds")
      yield* queue.execute(get("/x"))
      yield* queue.awaitIdle
      yield* TestClock.adjust("30 seconds")
      expect(yield* queue.response(get("/x"))).toMatchObject({ source: "cache", attempts: 0, headers: { age: "30" } })
      expect(sent[1].headers).toMatchObject({ "if-none-match": '"1"', "if-modified-since": date(0) })
    })
  )

  it.scoped("no-cache shows the caller a 200 with the stored headers both times", () =>
    Effect.gen(function* () {
      const first = cached("x", "no-cache", {
        etag: '"1"',
        "x-kept": "yes",
        "x-new": "1",
        connection: "x-hop",
        "x-hop": "1"
      })
      const { queue } = yield* scripted({ "/x": [first, { status: 304, headers: { "x-new": "2" } }] })
      yield* queue.execute(get("/x"))
      const { headers, source, status, value } = yield* queue.response(get("/x"))
      expect([status, value, source]).toEqual([200, "x", "revalidated"])
      expect({ ...headers }).toEqual({ "cache-control": "no-cache", etag: '"1"', "x-kept": "yes", "x-new": "2" })
    })
  )

  it.scoped("a 304 for another ETag is followed by a plain request", () =>
    Effect.gen(function* () {
      const replies = [cached("1", "no-cache", { etag: '"1"' }), { status: 304, headers: { etag: '"2"' } }, cached("2")]
      const { queue, sent } = yield* scripted({ "/x": replies })
      expect(yield* Effect.all(times(2, () => queue.execute(get("/x"))))).toEqual(["1", "2"])
      expect(sent[2].headers).not.toHaveProperty("if-none-match")
    })
  )

  it.scoped.each([
    ['"1"', { value: "old", source: "cache", headers: { "x-new": "yes" } }],
    ['"2"', { value: "new", source: "network" }]
  ])("a HEAD with the ETag %s renews the stored GET only if it describes it", ([etag, expected]) =>
    Effect.gen(function* () {
      const { queue } = yield* scripted({
        "GET /x": [cached("old", "max-age=1", { etag: '"1"' }), cached("new")],
        "HEAD /x": cached("", "max-age=60", { etag, "x-new": "yes" })
      })
      yield* queue.execute(get("/x"))
      yield* TestClock.adjust("2 seconds")
      yield* queue.execute(get("/x", { method: "HEAD" }))
      expect(yield* queue.response(get("/x"))).toMatchObject(expected)
    })
  )

  it.scoped("must-revalidate allows a fresh hit, but overrules max-stale", () =>
    Effect.gen(function* () {
      const { queue } = yield* scripted({
        "/x": [cached("x", "max-age=60, must-revalidate", { etag: "1" }), { status: 304 }]
      })
      const source = Effect.map(queue.response(get("/x", { headers: control("max-stale") })), (it) => it.source)
      expect(yield* Effect.all([source, source])).toEqual(["network", "cache"])
      yield* TestClock.adjust("61 seconds")
      expect(yield* source).toBe("revalidated")
    })
  )

  it.scoped("the caller's own condition goes to the origin, and its 304 comes back", () =>
    Effect.gen(function* () {
      const { queue, sent } = yield* scripted({ "/x": [cached("x", "max-age=60", { etag: '"1"' }), { status: 304 }] })
      yield* queue.execute(get("/x"))
      const response = yield* queue.response(get("/x", { headers: { "if-none-match": '"mine"' } }))
      expect([response.status, sent[1].headers["if-none-match"]]).toEqual([304, '"mine"'])
      expect(yield* queue.execute(get("/x"))).toBe("x")
    })
  )

  it.scoped("a stored body that fails to parse is fetched once more, and only once", () =>
    Effect.gen(function* () {
      const { queue, sent } = yield* scripted({ "/mended": [cached("{"), cached("{}")], "/broken": cached("{") })
      yield* Effect.forEach(["/mended", "/broken"], (path) => queue.execute(get(path)))
      expect(yield* queue.execute(Request.json(`${A}/mended`))).toEqual({})
      expect((yield* Effect.flip(queue.execute(Request.json(`${A}/broken`))))._tag).toBe("ParseError")
      expect(sent).toHaveLength(4)
    })
  )
})

describe("stale responses", () => {
  const soft = cached("old", "max-age=0, stale-while-revalidate=60")

  it.scoped("serve twenty callers at once during one held refresh", () =>
    Effect.gen(function* () {
      const { awaitSent, queue, sent } = yield* scripted({ "/x": [soft, { hold: Effect.never }] }, { shutdownGrace: 0 })
      yield* queue.execute(get("/x"))
      expect(yield* atOnce(times(20, () => queue.execute(get("/x"))))).toEqual(times(20, () => "old"))
      yield* awaitSent(2)
      expect(sent).toHaveLength(2)
    })
  )

  it.scoped("a slow refresh does not overwrite what a later reload stored", () =>
    Effect.gen(function* () {
      const hold = yield* Effect.makeLatch()
      const { awaitSent, queue } = yield* scripted({ "/x": [soft, { hold, ...cached("slow") }, cached("newest")] })
      yield* Effect.repeatN(queue.execute(get("/x")), 1)
      yield* awaitSent(2)
      yield* queue.execute(get("/x", { cache: "reload" }))
      yield* hold.open
      yield* queue.awaitIdle
      expect(yield* queue.execute(get("/x"))).toBe("newest")
    })
  )

  it.scoped.each([
    [{ status: 503 }, "ServerError"],
    [{ fail: "reset" }, "NetworkError"],
    [{ fail: "refused" }, "NoConnectionError"],
    [{ hold: Effect.never }, "TimeoutError"]
  ])("stand in for an outage inside the stale-if-error window only (%#)", ([outage, tag]) =>
    Effect.gen(function* () {
      const retry = RetryPolicy.make({ timeout: 1000, maxRetries: 0 })
      const { queue } = yield* scripted(
        { "/x": [cached("old", "max-age=1, stale-if-error=60"), outage, outage] },
        { retry }
      )
      yield* queue.execute(get("/x"))
      const outcomeAt = (millis) =>
        Effect.gen(function* () {
          yield* TestClock.setTime(millis)
          const fiber = yield* start(Effect.merge(queue.response(get("/x"))))
          yield* TestClock.adjust(1000)
          return yield* Fiber.join(fiber)
        })
      expect(yield* outcomeAt(30_000)).toMatchObject({ value: "old", source: "stale", intermediate: false })
      expect((yield* outcomeAt(62_000))._tag).toBe(tag)
    })
  )
})

describe("a request's own directive", () => {
  it.scoped("stale-if-error lets an entry stand in for an outage, within its window", () =>
    Effect.gen(function* () {
      const script = { "/x": [cached("old", "max-age=1"), ...times(3, () => ({ status: 503 }))] }
      const { queue } = yield* scripted(script, { retry: RetryPolicy.none })
      const ask = (headers) => Effect.orElseSucceed(queue.execute(get("/x", { headers })), () => "failed")
      yield* ask({})
      yield* TestClock.adjust("30 seconds")
      const asked = [{}, control("stale-if-error=10"), control("stale-if-error=60")]
      expect(yield* Effect.forEach(asked, ask)).toEqual(["failed", "failed", "old"])
    })
  )

  it.scoped("only-if-cached gets a fresh entry or a 504, and never goes out", () =>
    Effect.gen(function* () {
      const { queue, sent } = yield* scripted({ "/x": cached("stored") })
      const offline = queue.execute(get("/x", { headers: control("only-if-cached") }))
      expect((yield* Effect.flip(offline)).response.status).toBe(504)
      yield* queue.execute(get("/x"))
      expect(yield* offline).toBe("stored")
      yield* TestClock.adjust("60 seconds")
      expect([(yield* Effect.flip(offline)).response.status, sent.length]).toEqual([504, 1])
    })
  )
})

describe("what else is served", () => {
  it.scoped("a stored 404 is an error again, with no request", () =>
    Effect.gen(function* () {
      const { queue } = yield* scripted({ "/x": [{ status: 404, ...cached("gone") }] })
      const errors = yield* Effect.all(times(2, () => Effect.flip(queue.execute(get("/x")))))
      expect(errors.map(({ response }) => response.status)).toEqual([404, 404])
    })
  )

  it.scoped("ranges and HEAD are cut from a whole body, but a HEAD gives a GET nothing", () =>
    Effect.gen(function* () {
      const { queue } = yield* scripted({ "HEAD /x": [cached("")], "GET /x": [cached("0123456789")] })
      const head = get("/x", { method: "HEAD" })
      const ranges = ["2-4", "8-", "-3"].map((range) => get("/x", { headers: { range: `bytes=${range}` } }))
      const values = yield* Effect.forEach([head, head, get("/x"), head, ...ranges], queue.execute)
      expect(values).toEqual(["", "", "0123456789", "", "234", "89", "789"])
      expect(yield* queue.response(ranges[0])).toMatchObject({
        status: 206,
        headers: { "content-range": "bytes 2-4/10" }
      })
    })
  )

  it.scoped("only-if-cached never goes out", () =>
    Effect.gen(function* () {
      const { queue, sent } = yield* scripted({})
      expect((yield* Effect.flip(queue.execute(get("/x", { cache: "only-if-cached" }))))._tag).toBe("CacheMissError")
      expect(sent).toEqual([])
    })
  )

  it.scoped("a freshness function overrides no-store, but only for those who ask", () =>
    Effect.gen(function* () {
      const { queue } = yield* scripted({ "/x": counting("no-store", { "x-ttl": "5" }) })
      const request = get("/x", { freshness: ({ headers }) => ({ soft: Number(headers["x-ttl"]) * 1000 }) })
      expect(yield* Effect.forEach([request, request], queue.execute)).toEqual(["1", "1"])
      yield* TestClock.adjust("5 seconds")
      expect(yield* Effect.forEach([request, get("/x")], queue.execute)).toEqual(["2", "3"])
    })
  )
})

describe("invalidation", () => {
  const urls = [`${A}/list`, `${A}/list/1`, `${A}/other`, `${B}/list`]
  const stillCached = (act, post = {}) =>
    Effect.gen(function* () {
      const { queue } = yield* scripted({ "GET *": cached("x"), "POST *": post })
      const read = Effect.forEach(urls, (url) => queue.response(get(url, { headers: { cookie: "id=1" } })))
      yield* read
      yield* act(queue)
      return (yield* read).map(({ source }) => Number(source === "cache")).join("")
    })
  const post = (queue) => Effect.ignore(queue.execute(get("/list", { method: "POST", retry: { maxRetries: 0 } })))

  it.scoped("follows a write to its URL and same-origin locations, for every identity", () =>
    Effect.gen(function* () {
      expect(yield* stillCached(post, { headers: { location: "/list/1", "content-location": urls[3] } })).toBe("0011")
      expect(yield* stillCached(post, { status: 400 })).toBe("1111")
      expect(yield* stillCached(post, { fail: "refused" })).toBe("1111")
      expect(yield* stillCached(post, { fail: "reset" })).toBe("0111")
    })
  )

  it.scoped("by URL, by prefix and of everything", () =>
    Effect.gen(function* () {
      expect(yield* stillCached((queue) => queue.invalidate(new URL(urls[0])))).toBe("0111")
      expect(yield* stillCached((queue) => queue.invalidatePrefix(`${A}/list`))).toBe("0011")
      expect(yield* stillCached((queue) => queue.clearCache)).toBe("0000")
    })
  )

  it.scoped("a soft one serves the old value once more, and refreshes it", () =>
    Effect.gen(function* () {
      const { queue } = yield* scripted({ "/x": counting() })
      yield* queue.execute(get("/x"))
      yield* queue.invalidate(`${A}/x`, { soft: true })
      expect(yield* queue.response(get("/x"))).toMatchObject({ value: "1", source: "stale" })
      yield* queue.awaitIdle
      expect(yield* queue.response(get("/x"))).toMatchObject({ value: "2", source: "cache" })
    })
  )
})
