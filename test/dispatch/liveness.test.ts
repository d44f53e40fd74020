import { describe, expect, it } from "@effect/vitest"
import { HttpBody } from "@effect/platform"
import { Context, Effect, Fiber, Layer, Stream, TestClock } from "effect"
import { HttpStack, RetryPolicy } from "effect-volley"
import { readdirSync } from "node:fs"
import { join } from "node:path"
import { PassThrough } from "node:stream"
import { storeWith } from "../support/cache.js"
import { serve } from "../support/origin.js"
import { A, atOnce, B, cached, counting, failureOf, get, numberedTokens } from "../support/queue.js"
import { openQueue, scripted, settle, start, times } from "../support/queue.js"
import { temporaryFolder } from "../support/system.js"

const never = { hold: Effect.never }
const oneTry = (timeout) => RetryPolicy.make({ timeout, maxRetries: 0 })
const stackOf = (send) => Layer.succeed(HttpStack.HttpStack, { send })

describe("tokens", () => {
  const accepting =
    (...good) =>
    ({ headers }) => ({
      status: good.includes(headers.authorization.slice(7)) ? 200 : 401,
      body: headers.authorization
    })

  it.scoped("queued requests do not go out with a token that is known to be dead", () =>
    Effect.gen(function* () {
      const { authenticator, refused } = numberedTokens()
      const { queue, sent } = yield* scripted({ "*": accepting("t2") }, { authenticator, concurrency: 2 })
      const all = yield* atOnce(times(50, (index) => queue.execute(get(`/${index}`))))
      expect([new Set(all), refused]).toEqual([new Set(["Bearer t2"]), ["t1"]])
      expect(sent.length).toBeLessThanOrEqual(52)
    })
  )

  it.scoped("a late 401 for a replaced token leaves the new one alone", () =>
    Effect.gen(function* () {
      const latch = yield* Effect.makeLatch()
      const { authenticator, fetched, refused } = numberedTokens()
      const script = { "/late": [{ status: 401, hold: latch }, accepting("t2")], "*": accepting("t2") }
      const { queue } = yield* scripted(script, { authenticator })
      const late = yield* start(queue.execute(get("/late")))
      yield* Effect.zipRight(queue.execute(get("/")), latch.open)
      expect([yield* Fiber.join(late), fetched, refused]).toEqual(["Bearer t2", [1, 2], ["t1"]])
    })
  )

  it.scoped("a batch whose every token is refused ends after few of them", () =>
    Effect.gen(function* () {
      const { authenticator, fetched } = numberedTokens()
      const { queue } = yield* scripted({ "*": accepting() }, { authenticator, concurrency: 2 })
      const errors = yield* atOnce(times(40, (index) => Effect.flip(queue.execute(get(`/${index}`)))))
      expect(new Set(errors.map((it) => it._tag))).toEqual(new Set(["AuthFailureError"]))
      expect(fetched.length).toBeLessThanOrEqual(3)
    })
  )

  it.scoped("a batch outlives many tokens, and a URL that refuses them all still ends", () =>
    Effect.gen(function* () {
      const uses = {}
      const tired = ({ headers: { authorization: token } }) => ({
        status: (uses[token] = (uses[token] ?? 0) + 1) > 10 ? 401 : 200
      })
      const { authenticator } = numberedTokens()
      const { queue } = yield* scripted({ "/locked": { status: 401 }, "*": tired }, { authenticator, concurrency: 2 })
      const locked = yield* Effect.fork(queue.execute(get("/locked")))
      expect(yield* atOnce(times(80, (index) => queue.execute(get(`/${index}`))))).toHaveLength(80)
      expect((yield* failureOf(locked))._tag).toBe("AuthFailureError")
    })
  )

  it.scoped.each([
    [oneTry(1000), 1000],
    [RetryPolicy.make({ timeout: 1000 }), 7000],
    [RetryPolicy.none, 120_000]
  ])("a fetch that hangs ends its caller, and the next gets another (%#)", ([retry, millis]) =>
    Effect.gen(function* () {
      const { authenticator } = numberedTokens((token) => (token === "t1" ? Effect.never : Effect.succeed(token)))
      const { queue } = yield* scripted({ "*": accepting("t2") }, { authenticator, retry })
      const first = yield* start(queue.execute(get("/")))
      yield* TestClock.adjust(millis - 1)
      const second = yield* start(queue.execute(get("/")))
      expect(first.unsafePoll()).toBe(null)
      yield* TestClock.adjust(1)
      expect((yield* failureOf(first)).message).toContain(`no token within ${millis} ms`)
      expect(yield* Fiber.join(second)).toBe("Bearer t2")
    })
  )

  it.scoped("a token may be fetched through the queue that waits for it", () =>
    Effect.gen(function* () {
      const { authenticator } = numberedTokens(() => queue.execute(get("/token")))
      const script = { "/token": { body: "t9" }, "*": accepting("t9") }
      const { queue } = yield* scripted(script, { authenticator, concurrency: 1 })
      expect(yield* queue.execute(get("/"))).toBe("Bearer t9")
    })
  )
})

describe("flights and dispatchers", () => {
  it.scoped("with no timeout, one who joined a silent flight goes on alone", () =>
    Effect.gen(function* () {
      const { queue } = yield* scripted({ "*": [never, { body: "ok" }] }, { retry: RetryPolicy.none })
      yield* Effect.zipRight(start(queue.execute(get("/"))), TestClock.adjust(1000))
      const late = yield* start(queue.execute(get("/")))
      yield* TestClock.adjust(1999)
      expect(late.unsafePoll()).toBe(null)
      yield* TestClock.adjust(1)
      expect(yield* Fiber.join(late)).toBe("ok")
    })
  )

  it.scoped("silent origins do not starve a healthy one", () =>
    Effect.gen(function* () {
      const { queue } = yield* scripted({ [`${B}/*`]: { body: "ok" }, "*": never })
      yield* start(atOnce(times(1000, (index) => queue.execute(get(`https://${index % 5}.test/${index}`)))))
      const healthy = yield* start(queue.execute(get(`${B}/`)))
      yield* TestClock.adjust(250)
      expect(yield* Fiber.join(healthy)).toBe("ok")
    })
  )

  it.scoped("a concurrency that the user names does not give way", () =>
    Effect.gen(function* () {
      const { queue, sent } = yield* scripted({ "*": never }, { concurrency: 3 })
      yield* start(atOnce(times(10, (index) => queue.execute(get(`https://${index}.test/`)))))
      yield* TestClock.adjust(5000)
      expect(sent).toHaveLength(3)
    })
  )

  it.scoped("an entry has one refresh at a time, behind the callers who wait", () =>
    Effect.gen(function* () {
      const script = { "/news": counting("max-age=1, stale-while-revalidate=600"), "*": {} }
      const { paths, queue } = yield* scripted(script, { concurrency: 1 })
      yield* Effect.all([queue.execute(get("/news")), TestClock.adjust(2000), queue.pause])
      for (const accept of ["a/a", "b/b"]) yield* queue.execute(get("/news", { headers: { accept }, priority: "high" }))
      yield* start(queue.execute(get("/waiting", { priority: "low" })))
      yield* Effect.zipRight(queue.resume, queue.awaitIdle)
      expect(paths()).toEqual(["/news", "/waiting", "/news"])
    })
  )

  it.scoped("a queued request is answered by what was stored meanwhile", () =>
    Effect.gen(function* () {
      const { queue, sent } = yield* scripted({ "*": counting() }, { concurrency: 1 })
      const both = yield* atOnce(["a/a", "b/b"].map((accept) => queue.execute(get("/", { headers: { accept } }))))
      expect([both, sent.length]).toEqual([["1", "1"], 1])
    })
  )

  it.scoped("a body stream runs with its caller's services, may make requests, and is finalised", () =>
    Effect.gen(function* () {
      const Tenant = Context.GenericTag("Tenant")
      const script = { "/part": { body: "+part" }, "/upload": ({ body }) => ({ body }) }
      const { queue } = yield* scripted(script, { concurrency: 1 })
      let isFinalised = false
      const parts = Stream.mapEffect(Stream.make(Tenant, queue.execute(get("/part"))), (it) => it).pipe(
        Stream.encodeText,
        Stream.ensuring(Effect.sync(() => (isFinalised = true)))
      )
      const upload = queue.execute(get("/upload", { method: "POST", body: HttpBody.stream(parts) }))
      expect([yield* Effect.provideService(upload, Tenant, "acme"), isFinalised]).toEqual(["acme+part", true])
    })
  )

  it.scoped("a queued download touches no file", () =>
    Effect.gen(function* () {
      const [folder, { queue }] = [yield* temporaryFolder, yield* scripted({ "*": { body: "ok" } })]
      yield* queue.pause
      const all = yield* start(atOnce(times(20, (index) => queue.download(get(`/${index}`), join(folder, `${index}`)))))
      yield* Effect.repeatN(settle, 50)
      expect(readdirSync(folder)).toEqual([])
      yield* Effect.zipRight(queue.resume, Fiber.join(all))
      expect(readdirSync(folder)).toHaveLength(20)
    })
  )
})

describe("a store that is slow", () => {
  it.scoped("slows the requests, so that unwritten responses do not pile up", () =>
    Effect.gen(function* () {
      const latch = yield* Effect.makeLatch()
      const store = yield* storeWith(({ set }) => ({ set: (...args) => latch.whenOpen(set(...args)) }))
      const { awaitSent, queue, sent } = yield* scripted({ "*": cached("") }, { cache: store.layer, concurrency: 4 })
      const all = yield* Effect.fork(atOnce(times(400, (index) => queue.execute(get(`/${index}`)))))
      yield* Effect.zipRight(awaitSent(256), Effect.repeatN(settle, 20))
      expect(sent.length).toBeLessThanOrEqual(260)
      yield* Effect.all([latch.open, Fiber.join(all), queue.awaitIdle])
      expect(yield* store.memory.keys(`${A}/399`)).toHaveLength(1)
    })
  )

  it.scoped("is passed over if it finishes no write at all", () =>
    Effect.gen(function* () {
      const store = yield* storeWith(() => ({ set: () => Effect.never }))
      const { queue } = yield* scripted({ "*": cached("") }, { cache: store.layer, shutdownGrace: 0 })
      expect(yield* atOnce(times(400, (index) => queue.execute(get(`/${index}`))))).toHaveLength(400)
    })
  )

  it.scoped("counts as a miss if a read never ends", () =>
    Effect.gen(function* () {
      const store = yield* storeWith(() => ({ get: () => Effect.never }))
      const { logs, queue } = yield* scripted({ "*": counting("no-cache") }, { cache: store.layer })
      expect([yield* queue.execute(get("/a")), yield* queue.execute(get("/b"))]).toEqual(["1", "2"])
      expect(logs).toEqual([expect.stringContaining("took more than")])
    })
  )

  it.scoped("does not let a soft invalidation bring back what a later hard one removed", () =>
    Effect.gen(function* () {
      const latch = yield* Effect.makeLatch(true)
      const store = yield* storeWith(({ set }) => ({ set: (...args) => latch.whenOpen(set(...args)) }))
      const { queue } = yield* scripted({ "*": counting() }, { cache: store.layer })
      yield* Effect.all([queue.execute(get("/")), queue.awaitIdle, latch.close])
      yield* start(queue.invalidate(`${A}/`, { soft: true }))
      yield* start(queue.invalidate(`${A}/`))
      yield* Effect.all([latch.open, settle, queue.awaitIdle])
      expect(yield* store.memory.keys(`${A}/`)).toEqual([])
    })
  )
})

describe("silence", () => {
  const streaming = (body) => stackOf(() => Effect.succeed({ status: 200, headers: {}, body }))

  it.scoped("is not a body that its reader holds back", () =>
    Effect.gen(function* () {
      const [folder, body, reading] = [yield* temporaryFolder, new PassThrough(), yield* Effect.makeLatch()]
      const { queue } = yield* openQueue({ stack: streaming(body), retry: oneTry(1000) })
      const onProgress = ({ receivedBytes }) =>
        receivedBytes === 0 ? Effect.zipRight(reading.open, Effect.sleep(5000)) : Effect.void
      body.write(Buffer.alloc(200_000))
      const saving = yield* start(queue.download(get("/"), join(folder, "file"), { onProgress }))
      yield* Effect.all([reading, settle, TestClock.adjust(5000)])
      body.end("!")
      expect((yield* Fiber.join(saving)).value.bytes).toBe(200_001)
    })
  )

  it.scoped("is a body that stops coming while it is awaited", () =>
    Effect.gen(function* () {
      const [folder, body, reading] = [yield* temporaryFolder, new PassThrough(), yield* Effect.makeLatch()]
      const { queue } = yield* openQueue({ stack: streaming(body), retry: oneTry(1000) })
      const saving = yield* start(queue.download(get("/"), join(folder, "file"), { onProgress: () => reading.open }))
      yield* Effect.all([reading, settle, TestClock.adjust(1000)])
      expect((yield* failureOf(saving))._tag).toBe("TimeoutError")
    })
  )

  it.scoped.each([
    [2 ** 20, 2999, "ok"],
    [2 ** 20, 3001, "TimeoutError"],
    [2 ** 17, 1001, "TimeoutError"]
  ])("allows for an upload that may be draining (%j)", ([bytes, delay, outcome]) =>
    Effect.gen(function* () {
      const { awaitSent, queue } = yield* scripted({ "*": { body: "ok", delay } }, { retry: oneTry(1000) })
      const upload = queue.execute(get("/", { method: "POST", body: HttpBody.uint8Array(Buffer.alloc(bytes)) }))
      const fiber = yield* start(Effect.catchAll(upload, (error) => Effect.succeed(error._tag)))
      yield* Effect.all([awaitSent(1), settle, TestClock.adjust(delay)])
      expect(yield* Fiber.join(fiber)).toBe(outcome)
    })
  )

  it.scopedLive("is believed in the end, though the event loop is always busy", () =>
    Effect.gen(function* () {
      const { queue } = yield* scripted({ "*": never }, { retry: oneTry(10) })
      yield* Effect.acquireRelease(
        Effect.sync(() => setInterval(() => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 30))),
        (interval) => Effect.sync(() => clearInterval(interval))
      )
      expect((yield* Effect.flip(queue.execute(get("/"))))._tag).toBe("TimeoutError")
    })
  )

  it.scopedLive("is not this process's own busy event loop", () =>
    Effect.gen(function* () {
      const origin = yield* serve((_, response) => {
        response.end("ok")
        setImmediate(() => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1200))
      })
      const { queue } = yield* openQueue({ retry: oneTry(1000) })
      expect(yield* queue.execute(get(origin.url))).toBe("ok")
    })
  )
})
