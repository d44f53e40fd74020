import { describe, expect, it } from "@effect/vitest"
import { Effect, Fiber, TestClock } from "effect"
import { RetryPolicy } from "effect-volley"
import { storeWith } from "../support/cache.js"
import { A, atOnce, B, cached, collect, counting, get, scripted, settle, start, times } from "../support/queue.js"

const once = { retry: RetryPolicy.none }
const moved = (location, status = 302, control = "no-store") => ({
  status,
  headers: { location, "cache-control": control }
})

/** A responder that counts, and holds its first reply until the latch opens. */
const slowFirst = (latch, control = "max-age=60") => {
  const count = counting(control)
  return () => {
    const reply = count()
    return reply.body === "1" ? { ...reply, hold: latch } : reply
  }
}

describe("credentials", () => {
  const names = ["private-token", "api-key", "apikey", "x-auth-user", "x-amz-security-token", "x-session-id"]

  it.scoped.each([...names, "x-client-secret", "x_password", "x-credentials", "ocp-apim-subscription-key"])(
    "%s partitions the cache and the flights, and stays behind at another origin",
    (name) =>
      Effect.gen(function* () {
        const echo = ({ headers }) => cached(String(headers[name]))
        const { queue, sent } = yield* scripted({ "/here": moved("/me"), "/away": moved(`${B}/me`), "/me": echo })
        const as = (who, path = "/me") => queue.execute(get(path, { headers: { [name]: who } }))
        expect(yield* atOnce([as("ann"), as("bob"), as("ann")])).toEqual(["ann", "bob", "ann"])
        expect([yield* as("bob"), sent.length]).toEqual(["bob", 2])
        expect([yield* as("cy", "/here"), yield* as("cy", "/away")]).toEqual(["cy", "undefined"])
      })
  )

  it.scoped.each(["idempotency-key", "x-keywords", "x-author"])("%s names nobody", (name) =>
    Effect.gen(function* () {
      const { queue } = yield* scripted({ "*": counting() })
      const as = (who) => queue.execute(get("/", { headers: { [name]: who } }))
      expect([yield* as("a"), yield* as("b")]).toEqual(["1", "1"])
    })
  )

  it.scoped("a bad credential is not printed", () =>
    Effect.gen(function* () {
      const { queue } = yield* scripted({})
      const error = yield* Effect.flip(queue.execute(get("/", { headers: { "private-token": "hunter2\n" } })))
      expect(error.message).toContain("private-token")
      expect(error.message).not.toContain("hunter2")
    })
  )

  it.scoped("a Host header partitions the cache", () =>
    Effect.gen(function* () {
      const { queue } = yield* scripted({ "*": ({ headers }) => cached(headers.host) })
      const at = (host) => queue.execute(get("/", { headers: { host } }))
      expect([yield* at("one.test"), yield* at("two.test")]).toEqual(["one.test", "two.test"])
    })
  )

  it.scoped("so does where a URL was rewritten to", () =>
    Effect.gen(function* () {
      let mirror = A
      const { queue } = yield* scripted({ "*": ({ url }) => cached(url) }, { rewriteUrl: () => `${mirror}/copy` })
      const first = yield* queue.execute(get("/"))
      mirror = B
      expect([first, yield* queue.execute(get("/"))]).toEqual([`${A}/copy`, `${B}/copy`])
    })
  )
})

describe("Set-Cookie", () => {
  it.scoped("reaches only the caller whose exchange brought it", () =>
    Effect.gen(function* () {
      let count = 0
      const reply = ({ headers }) => ({
        ...cached("page", "max-age=60", { etag: '"1"', "set-cookie": `sid=${++count}` }),
        status: headers["if-none-match"] ? 304 : 200
      })
      const { queue } = yield* scripted({ "*": reply })
      const cookies = Effect.map(queue.response(get("/")), (it) => [it.setCookies, it.headers["set-cookie"]])
      expect([yield* cookies, yield* cookies]).toEqual([
        [["sid=1"], "sid=1"],
        [[], undefined]
      ])
      yield* TestClock.adjust("2 minutes")
      expect([(yield* cookies)[0], (yield* cookies)[0]]).toEqual([["sid=2"], []])
    })
  )

  it.scoped("is not handed to callers who merged", () =>
    Effect.gen(function* () {
      let count = 0
      const { queue } = yield* scripted({ "*": () => ({ headers: { "set-cookie": `sid=${++count}` } }) })
      const all = yield* atOnce(times(3, () => queue.response(get("/"))))
      expect(all.flatMap((it) => it.setCookies).sort()).toEqual(["sid=1", "sid=2", "sid=3"])
    })
  )
})

describe("a read that comes late", () => {
  const lateRead = (between, options = {}) =>
    Effect.gen(function* () {
      const latch = yield* Effect.makeLatch()
      const { awaitSent, queue } = yield* scripted({ "GET /list": slowFirst(latch), "*": {} })
      const early = yield* start(queue.execute(get("/list", options)))
      yield* awaitSent(1)
      yield* between(queue)
      const late = yield* start(queue.execute(get("/list", options)))
      yield* Effect.zipRight(settle, latch.open)
      return [yield* Fiber.join(early), yield* Fiber.join(late)]
    })
  const nothing = () => Effect.void
  const write = (url) => (queue) => queue.execute(get(url, { method: "POST" }))

  it.scoped.each([
    ["nothing happened", nothing],
    ["another origin was written to", write(`${B}/items`)],
    ["another URL was invalidated", (queue) => queue.invalidate(`${A}/other`)],
    ["it was silent for under 3 seconds", () => TestClock.adjust(2999)]
  ])("joins the flight if %s", ([, between]) => Effect.map(lateRead(between), (it) => expect(it).toEqual(["1", "1"])))

  it.scoped.each([
    ["its origin was written to", write("/items")],
    ["its URL was invalidated", (queue) => queue.invalidate(`${A}/list`)],
    ["its URL was invalidated softly", (queue) => queue.invalidate(`${A}/list`, { soft: true })],
    ["the cache was cleared", (queue) => queue.clearCache],
    ["it was silent for 3 seconds", () => TestClock.adjust(3000)],
    ...["no-store", "reload", "no-cache"].map((cache) => [`its mode is ${cache}`, nothing, { cache }]),
    ...["no-store", "no-cache", "max-age=0"].map((it) => [
      `it says ${it}`,
      nothing,
      { headers: { "cache-control": it } }
    ])
  ])("asks for itself if %s", ([, between, options]) =>
    Effect.map(lateRead(between, options), (it) => expect(it).toEqual(["1", "2"]))
  )

  it.scoped("joins a flight that has not been sent, whatever its mode", () =>
    Effect.gen(function* () {
      const { queue } = yield* scripted({ "*": counting() })
      yield* queue.pause
      const both = yield* start(atOnce(times(2, () => queue.execute(get("/", { cache: "reload" })))))
      yield* queue.resume
      expect(yield* Fiber.join(both)).toEqual(["1", "1"])
    })
  )

  it.scoped("neither joins nor stores a response that another process has invalidated", () =>
    Effect.gen(function* () {
      let report
      const latch = yield* Effect.makeLatch()
      const store = yield* storeWith(() => ({ watch: (onChange) => Effect.sync(() => (report = onChange)) }))
      const script = { "/joined": slowFirst(latch), "/stored": slowFirst(latch) }
      const { awaitSent, queue } = yield* scripted(script, { cache: store.layer })
      const early = yield* start(atOnce([queue.execute(get("/joined")), queue.execute(get("/stored"))]))
      yield* awaitSent(2)
      for (const name of Object.keys(script)) report({ _tag: "Changed", selection: { _tag: "Name", name: A + name } })
      const late = yield* start(queue.execute(get("/joined")))
      yield* Effect.all([settle, latch.open, Fiber.join(early), queue.awaitIdle])
      expect([yield* Fiber.join(late), yield* queue.execute(get("/stored"))]).toEqual(["2", "2"])
    })
  )
})

describe("writes and guesses", () => {
  it.scoped.each([
    [{ status: 502 }, "2"],
    [{ status: 504 }, "2"],
    [{ fail: "reset" }, "2"],
    [{ status: 303 }, "2"],
    [{ status: 400 }, "1"],
    [{ status: 503 }, "2"],
    [{ fail: "refused" }, "1"]
  ])("after a write that ended with %j a read gets version %s", ([ending, version]) =>
    Effect.gen(function* () {
      const { queue } = yield* scripted({ "GET /": counting(), "PUT /": ending }, once)
      yield* queue.execute(get("/"))
      yield* Effect.ignore(queue.execute(get("/", { method: "PUT" })))
      expect(yield* queue.execute(get("/"))).toBe(version)
    })
  )

  it.scoped("a write that broke invalidates, though its resend was refused", () =>
    Effect.gen(function* () {
      const { queue } = yield* scripted({ "GET /": counting(), "DELETE /": [{ fail: "reset" }, { status: 404 }] })
      yield* queue.execute(get("/"))
      const write = yield* start(Effect.flip(queue.execute(get("/", { method: "DELETE" }))))
      yield* Effect.zipRight(TestClock.adjust("1 second"), Fiber.join(write))
      expect(yield* queue.execute(get("/"))).toBe("2")
    })
  )

  it.scoped("a write has reached the store when it returns", () =>
    Effect.gen(function* () {
      const slowly = ({ remove }) => ({ remove: (it) => Effect.zipRight(Effect.repeatN(settle, 5), remove(it)) })
      const store = yield* storeWith(slowly)
      const { queue } = yield* scripted({ "GET /": counting(), "PUT /": {} }, { cache: store.layer })
      yield* Effect.all([queue.execute(get("/")), queue.awaitIdle, queue.execute(get("/", { method: "PUT" }))])
      expect(yield* store.memory.keys(`${A}/`)).toEqual([])
    })
  )

  it.scoped("a lifetime is guessed only for a URL with no query", () =>
    Effect.gen(function* () {
      yield* TestClock.adjust("100 days")
      const { queue } = yield* scripted({ "*": { headers: { "last-modified": new Date(0).toUTCString() } } })
      const again = (path) => Effect.map(Effect.repeatN(queue.response(get(path)), 1), (it) => it.source)
      expect([yield* again("/list"), yield* again("/list?page=1")]).toEqual(["cache", "network"])
    })
  )
})

describe("a chain of redirects", () => {
  it.scoped("is as stale as its stalest hop, and its follower hears where it leads now", () =>
    Effect.gen(function* () {
      const control = "max-age=1, stale-while-revalidate=600"
      const { queue } = yield* scripted({
        "/latest": [moved("/v1", 302, control), moved("/v2", 302, control)],
        "*": ({ url }) => cached(url.slice(-2), "max-age=600")
      })
      yield* Effect.zipRight(queue.execute(get("/latest")), TestClock.adjust("2 seconds"))
      const seen = yield* collect(queue.stream(get("/latest")))
      expect(seen.map((it) => [it.value, it.source, it.intermediate])).toEqual([
        ["v1", "stale", true],
        ["v2", "network", false]
      ])
    })
  )

  it.scoped.each(["no-store", "max-age=600"])("is invalidated to its end, behind a redirect of %s", (control) =>
    Effect.gen(function* () {
      const { queue } = yield* scripted({ "GET /old": moved("/new", 302, control), "GET /new": counting(), "*": {} })
      const after = (change) => Effect.zipRight(change, queue.execute(get("/old")))
      const changes = [
        queue.invalidate(`${A}/old`),
        queue.invalidatePrefix(`${A}/ol`),
        queue.execute(get("/old", { method: "PUT" }))
      ]
      expect(yield* Effect.all([Effect.void, Effect.void, ...changes].map(after))).toEqual(["1", "1", "2", "3", "4"])
    })
  )

  it.scoped.each([{ status: 403 }, { fail: "refused" }])("asks for a stored redirect again after %j behind it", (end) =>
    Effect.gen(function* () {
      const links = [moved("/signed1", 302, "max-age=600"), moved("/signed2", 302, "max-age=600")]
      const script = { "/file": links, "/signed1": [{ body: "one" }, end], "/signed2": { body: "two" } }
      const { queue } = yield* scripted(script, once)
      expect([yield* queue.execute(get("/file")), yield* queue.execute(get("/file"))]).toEqual(["one", "two"])
    })
  )

  it.scoped("keeps the failure if the redirect still leads there", () =>
    Effect.gen(function* () {
      const script = { "/file": moved("/gone", 302, "max-age=600"), "/gone": [{}, { status: 410 }] }
      const { paths, queue } = yield* scripted(script)
      yield* queue.execute(get("/file"))
      expect((yield* Effect.flip(queue.execute(get("/file")))).response.status).toBe(410)
      expect(paths()).toEqual(["/file", "/gone", "/gone", "/file"])
    })
  )

  it.scoped.each([301, 308])("keeps a %i with no lifetime for offline use", (status) =>
    Effect.gen(function* () {
      const { queue } = yield* scripted({ "/old": [{ status, headers: { location: "/new" } }], "/new": [cached("ok")] })
      yield* queue.execute(get("/old"))
      expect(yield* queue.execute(get("/old", { cache: "only-if-cached" }))).toBe("ok")
    })
  )
})

it.scoped("an unshareable URL is neither merged nor looked up, until it shows otherwise", () =>
  Effect.gen(function* () {
    let [control, reads] = ["no-store", 0]
    const store = yield* storeWith((memory) => ({ get: (key) => (reads++, memory.get(key)) }))
    const { queue, sent } = yield* scripted(
      { "*": () => ({ ...cached("", control), delay: 10 }) },
      { cache: store.layer }
    )
    yield* Effect.zipRight(start(queue.execute(get("/"))), TestClock.adjust(10))
    control = "max-age=60"
    yield* start(atOnce(times(3, () => queue.execute(get("/")))))
    expect([sent.length, reads]).toEqual([4, 1])
    yield* Effect.zipRight(TestClock.adjust(10), queue.awaitIdle)
    expect((yield* queue.response(get("/"))).source).toBe("cache")
  })
)
