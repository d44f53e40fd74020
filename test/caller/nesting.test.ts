import { describe, expect, it } from "@effect/vitest"
import { HttpBody } from "@effect/platform"
import { Deferred, Effect, Fiber, FiberRef, Layer, Schedule, TestClock } from "effect"
import { Client, Delivery, RetryPolicy } from "effect-volley"
import * as Testing from "effect-volley/Testing"
import { join } from "node:path"
import { A, atOnce, B, get, scripted, settle, start, times } from "../support/queue.js"
import { temporaryFolder } from "../support/system.js"

const isOuter = (request) => request.url.pathname.startsWith("/outer")

/** A responder that takes 10 ms, and counts how many it serves at once. */
const makeCrowdCounter = () => {
  const crowd = { now: 0, most: 0 }
  const respond = () =>
    Effect.gen(function* () {
      crowd.most = Math.max(crowd.most, ++crowd.now)
      yield* Effect.sleep(10)
      crowd.now--
      return {}
    })
  return { crowd, respond }
}

const passTime = Effect.repeatN(Effect.zipRight(settle, TestClock.adjust(10)), 40)

describe("a Client's callback may wait for a request while all slots are taken", () => {
  const open = (options) => {
    const stack = Testing.makeStack({ "/upload": ({ body }) => ({ body }), "*": { body: "ok" } })
    const client = Client.make({ stack: stack.layer, cache: "none", concurrency: 1, ...options })
    return Effect.acquireRelease(Effect.succeed(client), () => Effect.promise(client.close))
  }

  it.scopedLive("intercept", () =>
    Effect.gen(function* () {
      const intercept = async (request, next) => {
        if (isOuter(request)) await client.execute(get("/inner"))
        return next(request)
      }
      const client = yield* open({ intercept })
      const all = () => Promise.all(times(3, (index) => client.execute(get(`/outer/${index}`))))
      expect(yield* Effect.promise(all)).toEqual(["ok", "ok", "ok"])
    })
  )

  it.scopedLive("onProgress", () =>
    Effect.gen(function* () {
      const path = join(yield* temporaryFolder, "file")
      const client = yield* open({})
      const download = () => client.download(get("/"), path, { onProgress: () => client.execute(get("/inner")) })
      expect((yield* Effect.promise(download)).value.bytes).toBe(2)
    })
  )

  it.scopedLive("a body's generator", () =>
    Effect.gen(function* () {
      const client = yield* open({})
      async function* parts() {
        yield await client.execute(get("/inner"))
      }
      const upload = () => client.execute(get("/upload", { method: "POST", body: HttpBody.raw(parts()) }))
      expect(yield* Effect.promise(upload)).toBe("ok")
    })
  )

  it.scopedLive("getToken", () =>
    Effect.gen(function* () {
      const getToken = Effect.promise(() => client.execute(get("/token")))
      const client = yield* open({ authenticator: { origins: [A], getToken } })
      expect(yield* Effect.promise(() => client.execute(get("/")))).toBe("ok")
    })
  )
})

it.scoped("callbacks at two full origins may wait for each other's", () =>
  Effect.gen(function* () {
    const intercept = (request, next) => {
      const inner = get(`${request.url.origin === A ? B : A}/inner`)
      return isOuter(request) ? Effect.zipRight(queue.execute(inner), next(request)) : next(request)
    }
    const { queue } = yield* scripted({ "*": { body: "ok" } }, { intercept, perOrigin: { concurrency: 1 } })
    expect(yield* atOnce([A, B].map((origin) => queue.execute(get(`${origin}/outer`))))).toEqual(["ok", "ok"])
  })
)

it.scoped("a nested request does not join the flight that waits for it", () =>
  Effect.gen(function* () {
    const isInner = FiberRef.unsafeMake(false)
    const inner = Effect.suspend(() => Effect.locally(queue.execute(get("/")), isInner, true))
    const intercept = (request, next) =>
      Effect.flatMap(FiberRef.get(isInner), (it) => (it ? next(request) : Effect.zipRight(inner, next(request))))
    const { queue, sent } = yield* scripted({ "*": { body: "ok" } }, { intercept })
    expect([yield* queue.execute(get("/")), sent.length]).toEqual(["ok", 2])
  })
)

it.scoped.each([
  ["waits for", (queue, request) => queue.execute(request)],
  ["adds", (queue, request) => queue.add(request, {})],
  ["forks", (queue, request) => Effect.forkDaemon(queue.execute(request))],
  [
    "forks and gives a head start",
    (queue, request) => Effect.zipRight(Effect.forkDaemon(queue.execute(request)), settle)
  ]
])("a strict limit holds for requests that intercept %s", ([, send]) =>
  Effect.gen(function* () {
    const { crowd, respond } = makeCrowdCounter()
    const intercept = (request, next) =>
      isOuter(request) ? Effect.zipRight(send(queue, get("/audit", { method: "POST" })), next(request)) : next(request)
    const { queue, sent } = yield* scripted({ "*": respond }, { intercept, concurrency: 2 })
    const all = yield* start(atOnce(times(6, (index) => queue.execute(get(`/outer/${index}`)))))
    yield* Effect.all([passTime, Fiber.join(all), queue.awaitIdle])
    expect([sent.length, crowd.most]).toEqual([12, 2])
  })
)

it.scoped("a request on another queue borrows nothing, and gets that queue's token", () =>
  Effect.gen(function* () {
    const { crowd, respond } = makeCrowdCounter()
    const authenticator = { origins: [B], getToken: Effect.succeed("vault") }
    const vault = yield* scripted({ "*": respond }, { authenticator, concurrency: 1 })
    const getToken = Effect.as(atOnce(times(3, (index) => vault.queue.execute(get(`${B}/${index}`)))), "token")
    const { queue } = yield* scripted({ "*": {} }, { authenticator: { origins: [A], getToken } })
    const fiber = yield* start(queue.execute(get("/")))
    yield* Effect.zipRight(passTime, Fiber.join(fiber))
    expect([crowd.most, vault.sent.map(({ headers }) => headers.authorization)]).toEqual([
      1,
      times(3, () => "Bearer vault")
    ])
  })
)

it.scopedLive("a serial listener may wait for a request through a promise", () =>
  Effect.gen(function* () {
    const { queue } = yield* scripted({ "*": { body: "ok" } }, { delivery: Delivery.layerSerial })
    let inner
    const onResponse = () => Effect.promise(async () => (inner = await Effect.runPromise(queue.execute(get("/inner")))))
    yield* Effect.zipRight(queue.add(get("/"), { onResponse }), queue.awaitIdle)
    expect(inner).toBe("ok")
  })
)

it.scoped("a serial listener may wait for another queue that has the same Delivery", () =>
  Effect.gen(function* () {
    const delivery = Layer.succeedContext(yield* Layer.build(Delivery.layerSerial))
    const { queue } = yield* scripted({ "*": {} }, { delivery })
    const other = yield* scripted({ "*": { body: "ok" } }, { delivery })
    const inner = yield* Deferred.make()
    const onResponse = () => Effect.flatMap(other.queue.execute(get("/")), (value) => Deferred.succeed(inner, value))
    yield* queue.add(get("/"), { onResponse })
    expect(yield* Deferred.await(inner)).toBe("ok")
  })
)

it.scoped("a fiber that getToken merely wakes sends its request with the token", () =>
  Effect.gen(function* () {
    const isFetching = yield* Deferred.make()
    const getToken = Effect.zipRight(Deferred.succeed(isFetching, true), Effect.delay(Effect.succeed("token"), 100))
    const { queue, sent } = yield* scripted({ "*": {} }, { authenticator: { origins: [A], getToken } })
    const woken = yield* start(Effect.zipRight(Deferred.await(isFetching), queue.execute(get("/woken"))))
    const first = yield* start(queue.execute(get("/first")))
    yield* Effect.all([TestClock.adjust(100), Fiber.join(woken), Fiber.join(first)])
    expect(sent.map(({ headers }) => headers.authorization)).toEqual(["Bearer token", "Bearer token"])
  })
)

it.scoped("a Schedule's request does not join the flight that waits for that Schedule", () =>
  Effect.gen(function* () {
    const checks = []
    const check = () => Effect.map(queue.execute(get("/")), (body) => checks.push(body))
    const retry = RetryPolicy.make({
      schedule: Schedule.modifyDelayEffect(Schedule.forever, () => Effect.as(check(), 0))
    })
    const { queue } = yield* scripted({ "*": [{ fail: "reset" }, { body: "check" }, { body: "retry" }] }, { retry })
    expect([yield* queue.execute(get("/")), checks]).toEqual(["retry", ["check"]])
  })
)
