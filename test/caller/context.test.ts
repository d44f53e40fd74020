import { describe, expect, it } from "@effect/vitest"
import { HttpBody, HttpClient } from "@effect/platform"
import { Effect, Fiber, FiberRef, Layer, Schedule, Stream, TestClock } from "effect"
import { Client, Delivery, HttpStack, RequestQueue, RetryPolicy, Volley } from "effect-volley"
import * as Testing from "effect-volley/Testing"
import { AsyncLocalStorage } from "node:async_hooks"
import { getEventListeners } from "node:events"
import { join } from "node:path"
import { CookieJar } from "tough-cookie"
import { A, atOnce, get, numberedTokens, openQueue, scripted, settle, start, times } from "../support/queue.js"
import { temporaryFolder } from "../support/system.js"

const tenantRef = FiberRef.unsafeMake("nobody")
const tenantStorage = new AsyncLocalStorage()
const TENANTS = ["ann", "bob", "cy"]

/** Runs an effect for each tenant at once, with its name in a FiberRef and an AsyncLocalStorage. */
const asEachTenant = (run) =>
  Effect.promise(() =>
    Promise.all(
      TENANTS.map((name) =>
        tenantStorage.run(name, () => Effect.runPromise(Effect.locally(run(name), tenantRef, name)))
      )
    )
  )

const makeWitness = () => {
  const seen = new Set()
  return {
    note: (name) =>
      Effect.map(FiberRef.get(tenantRef), (ref) => seen.add(`${name} ${ref} ${tenantStorage.getStore()}`)),
    expectOwn: () => expect([...seen].sort()).toEqual(TENANTS.map((name) => `${name} ${name} ${name}`))
  }
}

const nameIn = (url) => new URL(url).pathname.slice(1)

describe("user code runs in its own caller's context", () => {
  it.scopedLive.each([["layerImmediate"], ["layerSerial"]])("a listener under %s", ([delivery]) =>
    Effect.gen(function* () {
      const { expectOwn, note } = makeWitness()
      const { queue } = yield* scripted({ "*": {} }, { delivery: Delivery[delivery], concurrency: 1 })
      yield* asEachTenant((name) => queue.add(get("/"), { onResponse: () => note(name) }))
      yield* queue.awaitIdle
      expectOwn()
    })
  )

  it.scopedLive("intercept, before and after next, in each of a caller's requests", () =>
    Effect.gen(function* () {
      const { expectOwn, note } = makeWitness()
      const intercept = (request, next) =>
        Effect.zipRight(note(nameIn(request.url)), Effect.zipLeft(next(request), note(nameIn(request.url))))
      const { queue } = yield* scripted({ "*": { delay: 1 } }, { intercept, concurrency: 1 })
      yield* asEachTenant((name) => Effect.repeatN(queue.execute(get(`/${name}`)), 2))
      expectOwn()
    })
  )

  it.scopedLive("a Schedule", () =>
    Effect.gen(function* () {
      const { expectOwn, note } = makeWitness()
      const { queue } = yield* scripted({ "*": { fail: "reset" } }, { concurrency: 1 })
      const retryOf = (name) =>
        RetryPolicy.make({
          schedule: Schedule.modifyDelayEffect(Schedule.recurs(2), () => Effect.as(note(name), 0))
        })
      yield* asEachTenant((name) => Effect.flip(queue.execute(get(`/${name}`, { retry: retryOf(name) }))))
      expectOwn()
    })
  )

  it.scopedLive("a body stream", () =>
    Effect.gen(function* () {
      const { expectOwn, note } = makeWitness()
      const { queue } = yield* scripted({ "*": {} }, { concurrency: 1 })
      const bodyOf = (name) =>
        HttpBody.stream(Stream.encodeText(Stream.mapEffect(Stream.make("a", "b"), (it) => Effect.as(note(name), it))))
      yield* asEachTenant((name) => queue.execute(get("/", { method: "POST", body: bodyOf(name) })))
      expectOwn()
    })
  )

  it.scopedLive("onProgress", () =>
    Effect.gen(function* () {
      const { expectOwn, note } = makeWitness()
      const folder = yield* temporaryFolder
      const { queue } = yield* scripted({ "*": { body: "ok" } }, { concurrency: 1 })
      yield* asEachTenant((name) => queue.download(get("/"), join(folder, name), { onProgress: () => note(name) }))
      expectOwn()
    })
  )

  it.scopedLive("a jar", () =>
    Effect.gen(function* () {
      const stored = []
      const cookies = {
        getCookieString: () => `tenant=${tenantStorage.getStore()}`,
        setCookie: (line) => stored.push(`${line} ${tenantStorage.getStore()}`)
      }
      const echo = ({ headers }) => ({ body: headers.cookie, headers: { "set-cookie": headers.cookie } })
      const { queue } = yield* scripted({ "*": echo }, { cookies, concurrency: 1 })
      expect(yield* asEachTenant(() => queue.execute(get("/")))).toEqual(TENANTS.map((name) => `tenant=${name}`))
      expect(stored).toEqual(TENANTS.map((name) => `tenant=${name} ${name}`))
    })
  )

  it.scopedLive("getToken, in that of the caller who first needs it", () =>
    Effect.gen(function* () {
      const getToken = Effect.map(FiberRef.get(tenantRef), (ref) => `${ref}-${tenantStorage.getStore()}`)
      const echo = ({ headers }) => ({ body: headers.authorization })
      const { queue } = yield* scripted({ "*": echo }, { authenticator: { origins: [A], getToken } })
      expect(new Set(yield* asEachTenant(() => queue.execute(get("/"))))).toEqual(new Set(["Bearer ann-ann"]))
    })
  )
})

describe("user code can be interrupted", () => {
  it.scoped("a timeout works inside a serial listener", () =>
    Effect.gen(function* () {
      const { queue } = yield* scripted({ "*": { body: "ok" } }, { delivery: Delivery.layerSerial })
      yield* queue.add(get("/a"), { onResponse: () => Effect.timeoutOption(Effect.never, 50) })
      yield* Effect.zipRight(settle, TestClock.adjust(50))
      expect(yield* queue.execute(get("/b"))).toBe("ok")
    })
  )

  it.scoped("a request with a jar works in a finaliser", () =>
    Effect.gen(function* () {
      const { queue } = yield* scripted({ "*": { body: "ok" } }, { cookies: new CookieJar() })
      expect(yield* Effect.uninterruptible(queue.execute(get("/logout")))).toBe("ok")
    })
  )

  it.scoped.each([
    ["awaited", (sending) => sending],
    ["run as an effect of its own", Effect.runPromise]
  ])("a write that is cancelled while intercept prepares it is not sent, when next is %s", ([, run]) =>
    Effect.gen(function* () {
      let finishSigning
      const intercept = async (request, next) => {
        await new Promise((resolve) => (finishSigning = resolve))
        return run(next(request))
      }
      const { queue, sent } = yield* scripted({ "*": {} }, { intercept })
      const fiber = yield* start(Effect.flip(queue.execute(get("/", { method: "POST", tag: "pay" }))))
      yield* queue.cancel("pay")
      finishSigning()
      yield* Effect.repeatN(settle, 3)
      expect([(yield* Fiber.join(fiber))._tag, sent]).toEqual(["CancelledError", []])
    })
  )
})

it.scoped("a token's fetch outlasts the callers who give up on it", () =>
  Effect.gen(function* () {
    const { authenticator, fetched } = numberedTokens((token) => Effect.delay(Effect.succeed(token), 2000))
    const { queue } = yield* scripted({ "*": { body: "ok" } }, { authenticator })
    const retry = RetryPolicy.make({ timeout: 500, maxRetries: 0 })
    const endings = []
    for (let second = 0; second < 3; second++) {
      const check = yield* start(Effect.catchAll(queue.execute(get("/", { retry })), (it) => Effect.succeed(it._tag)))
      yield* TestClock.adjust(1000)
      endings.push(yield* Fiber.join(check))
    }
    expect([endings, fetched]).toEqual([["TimeoutError", "TimeoutError", "ok"], [1]])
  })
)

it("a signal that many requests share gets one listener, which goes with the last of them", async () => {
  const stack = Testing.makeStack({ "/quick": {}, "*": { hold: Effect.never } })
  const client = Client.make({ stack: stack.layer, cache: "none" })
  const controller = new AbortController()
  const { signal } = controller
  await client.execute(get("/quick"), { signal })
  expect(getEventListeners(signal, "abort")).toHaveLength(0)

  const all = times(100, (index) =>
    index % 2 ? client.execute(get(`/${index}`), { signal }) : client.fetch(`${A}/${index}`, { signal })
  )
  await Effect.runPromise(Effect.zipRight(stack.awaitSent(33), settle))
  expect(getEventListeners(signal, "abort")).toHaveLength(1)
  controller.abort("stop")
  expect(new Set((await Promise.allSettled(all)).map(({ reason }) => reason))).toEqual(new Set(["stop"]))
  await client.close()
})

describe("a caller keeps its AsyncLocalStorage store", () => {
  it.scopedLive.each([
    ["awaitIdle", (queue, name) => Effect.zipRight(queue.add(get(`/${name}`), {}), queue.awaitIdle)],
    ["invalidate", (queue) => queue.invalidate(`${A}/`)],
    ["invalidatePrefix", (queue) => queue.invalidatePrefix(A)],
    ["clearCache", (queue) => queue.clearCache],
    ["cacheEntries", (queue) => Effect.zipRight(queue.execute(get("/")), Stream.runDrain(queue.cacheEntries))]
  ])("after %s", ([, use]) =>
    Effect.gen(function* () {
      const { expectOwn, note } = makeWitness()
      const script = { "*": { headers: { "cache-control": "max-age=60" } } }
      const { queue } = yield* scripted(script, { cache: { directory: yield* temporaryFolder } })
      yield* asEachTenant((name) => Effect.zipRight(use(queue, name), note(name)))
      expectOwn()
    })
  )
})

describe("a fiber that a serial listener forks", () => {
  it.scoped("outlives the listener, and ends with the queue", () =>
    Effect.gen(function* () {
      const { close, queue } = yield* scripted({ "*": {} }, { delivery: Delivery.layerSerial })
      let child
      const onResponse = () => Effect.map(Effect.fork(Effect.interruptible(Effect.never)), (fiber) => (child = fiber))
      yield* Effect.all([queue.add(get("/"), { onResponse }), queue.awaitIdle, settle])
      expect(child.unsafePoll()).toBeNull()
      yield* close
      expect((yield* Fiber.await(child))._tag).toBe("Failure")
    })
  )
})

it.scoped("a body whose iterator throws when it is closed stops no timeout", () =>
  Effect.gen(function* () {
    const stack = Layer.succeed(HttpStack.HttpStack, { send: () => Effect.never })
    const { queue } = yield* openQueue({ stack, retry: RetryPolicy.make({ timeout: 1000, maxRetries: 0 }) })
    const iterator = {
      next: () => new Promise(() => {}),
      return: () => {
        throw new Error("cannot close")
      }
    }
    const body = HttpBody.raw({ [Symbol.asyncIterator]: () => iterator })
    const requests = [get("/upload", { method: "POST", body }), get("/other")]
    const errors = yield* start(atOnce(requests.map((request) => Effect.flip(queue.execute(request)))))
    yield* TestClock.adjust(1000)
    expect((yield* Fiber.join(errors)).map(({ _tag }) => _tag)).toEqual(["TimeoutError", "TimeoutError"])
  })
)

it.scoped("cancelling the caller who first needed a token does not cancel the request for it", () =>
  Effect.gen(function* () {
    const stack = Testing.makeStack({ "/token": { delay: 100 }, "*": {} })
    const send = (path) => Effect.flatMap(HttpClient.HttpClient, (client) => client.get(A + path))
    const authenticator = {
      origins: [A],
      getToken: Effect.as(
        Effect.suspend(() => provide(send("/token"))),
        "token"
      )
    }
    const services = yield* Layer.build(Volley.layerHttpClient({ stack: stack.layer, cache: "none", authenticator }))
    const provide = (effect) => Effect.provide(effect, services)

    yield* start(provide(Volley.withRequestOptions(send("/first"), { tag: "screen" })))
    const second = yield* start(provide(send("/second")))
    yield* provide(RequestQueue.cancel("screen"))
    yield* TestClock.adjust(100)
    expect((yield* Fiber.join(second)).status).toBe(200)
  })
)

it.scoped("each added request keeps the FiberRefs that its fiber had when it was added", () =>
  Effect.gen(function* () {
    const { queue } = yield* scripted({ "*": {} })
    const seen = {}
    const add = (path) =>
      queue.add(get(path), { onResponse: () => Effect.map(FiberRef.get(tenantRef), (value) => (seen[path] = value)) })
    yield* queue.pause
    yield* add("/1")
    yield* add("/2")
    yield* Effect.locally(add("/3"), tenantRef, "bob")
    yield* add("/4")
    yield* queue.resume
    yield* queue.awaitIdle
    expect(seen).toEqual({ "/1": "nobody", "/2": "nobody", "/3": "bob", "/4": "nobody" })
  })
)
