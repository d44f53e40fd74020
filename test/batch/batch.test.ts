import { describe, expect, it } from "@effect/vitest"
import { HttpBody } from "@effect/platform"
import { Cause, Context, Deferred, Effect, Exit, Fiber, FiberRef, Stream, TestClock } from "effect"
import { Client, Parser, Request, RequestQueue, RetryPolicy } from "effect-volley"
import * as Testing from "effect-volley/Testing"
import { AsyncLocalStorage } from "node:async_hooks"
import { createInterface } from "node:readline"
import { Readable } from "node:stream"
import { batchOn, echoPath, range } from "../support/batch.js"
import { A, B, cached, get, scripted, settle, start } from "../support/queue.js"
import { inVirtualTime } from "../support/simulation.js"

const request = (id) => get(`/${id}`)
const post = (id) => get(`/${id}`, { method: "POST" })

/** Waits until the batch has stopped reading, however many breaks it takes. */
const untilSteady = (count) =>
  Effect.gen(function* () {
    for (let before; before !== count();) {
      before = count()
      yield* Effect.repeatN(settle, 5)
    }
  })

describe("items", () => {
  async function* slowly(items) {
    yield* items
  }

  it.scoped.each([
    ["an array", () => range(5), 5],
    ["a Set", () => new Set(range(5)), 5],
    ["an iterator", () => range(5).values(), undefined],
    ["an async generator", () => slowly(range(5)), undefined],
    ["a Stream", () => Stream.range(0, 4), undefined]
  ])("come from %s", ([, items, total]) =>
    Effect.gen(function* () {
      const { queue } = yield* scripted({ "*": echoPath })
      const answers = []
      let last
      const summary = yield* batchOn(queue, items(), {
        request,
        onResponse: ({ value }, id) => answers.push(`${id} ${value}`),
        onProgress: (progress) => (last = progress)
      })
      expect(answers.sort()).toEqual(range(5).map((id) => `${id} /${id}`))
      expect(summary).toEqual({ succeeded: 5, failed: 0, skipped: 0 })
      expect(last).toMatchObject({ ...summary, total, waitingUntil: undefined })
    })
  )

  it.scoped("may be none", () =>
    Effect.gen(function* () {
      const { queue } = yield* scripted({})
      expect(yield* batchOn(queue, [], { request })).toEqual({ succeeded: 0, failed: 0, skipped: 0 })
    })
  )

  it("need options that make requests of them", async () => {
    const client = Client.make({ stack: Testing.makeStack({ "*": {} }).layer })
    await expect(client.batch([1])).rejects.toThrow("request must be a function")
    await client.close()
  })

  it("lose no line of a readline interface that starts before the client does", async () => {
    const client = Client.make({ stack: Testing.makeStack({ "*": {} }).layer })
    const lines = createInterface({ input: Readable.from(["a\nb\n", "c\n"]) })
    expect((await client.batch(lines, { request })).succeeded).toBe(3)
    await client.close()
  })

  it.scoped("are read a bounded way ahead of a slow callback, which few answers wait for, and closed", () =>
    Effect.gen(function* () {
      const { queue, sent } = yield* scripted({ "*": {} }, { shutdownGrace: 0 })
      const source = { read: 0, isClosed: false }
      function* endless() {
        try {
          while (true) yield source.read++
        } finally {
          source.isClosed = true
        }
      }
      const fiber = yield* start(batchOn(queue, endless(), { request, onResponse: () => Effect.never }))
      yield* untilSteady(() => source.read)
      expect(source.read - sent.length).toBeLessThanOrEqual(128)
      expect(sent.length).toBeLessThan(100)
      yield* Fiber.interrupt(fiber)
      expect(source.isClosed).toBe(true)
    })
  )

  it.scoped("are read less far ahead when their bodies are large", () =>
    Effect.gen(function* () {
      const { queue } = yield* scripted({})
      const body = HttpBody.uint8Array(new Uint8Array(256 * 1024))
      let read = 0
      yield* queue.pause
      yield* start(batchOn(queue, range(1000), { request: () => get(`/${read++}`, { method: "PUT", body }) }))
      yield* untilSteady(() => read)
      expect(read).toBe(128)
    })
  )

  it.scoped("that were read before their source failed are handled, and then the batch fails", () =>
    Effect.gen(function* () {
      const { queue } = yield* scripted({ "*": {} })
      const handled = []
      const items = Stream.concat(Stream.make(1, 2), Stream.fail("unreadable"))
      const error = yield* Effect.flip(batchOn(queue, items, { request, onResponse: (_, id) => handled.push(id) }))
      expect([error, handled]).toEqual(["unreadable", [1, 2]])
    })
  )
})

it.scoped.each([
  ["ids.txt", { request }, "the items must be an Iterable"],
  [7, { request }, "the items must be an Iterable"],
  [[1], {}, "request must be a function"],
  [[1], { request, onError: true }, "onError must be a function"],
  [[1], { request, journal: "" }, "journal must be the path of a file"],
  [[1], { request, resendInDoubt: "yes" }, "resendInDoubt must be true or false"],
  [[1], { request: (id) => `${A}/${id}` }, "the result of request must be a Request"]
])("bad input is a clear error (%#)", ([items, options, reason]) =>
  Effect.gen(function* () {
    const { queue, sent } = yield* scripted({ "*": {} })
    const error = yield* Effect.flip(batchOn(queue, items, options))
    expect([error._tag, error.message, sent]).toEqual(["InvalidRequestError", expect.stringContaining(reason), []])
  })
)

describe("callbacks", () => {
  it.scoped("get each failure with its item, and the batch goes on", () =>
    Effect.gen(function* () {
      const { queue } = yield* scripted({ "/1": { status: 404 }, "/2": { body: "{" }, "*": { json: 1 } })
      const errors = {}
      const summary = yield* batchOn(queue, range(5), {
        request: (id) => Request.json(id === 3 ? "nonsense" : `${A}/${id}`),
        onError: (error, id) => (errors[id] = error._tag)
      })
      expect(errors).toEqual({ 1: "ClientError", 2: "ParseError", 3: "InvalidRequestError" })
      expect(summary).toEqual({ succeeded: 2, failed: 3, skipped: 0 })
    })
  )

  it.scoped("are replaced by the log for failures", () =>
    Effect.gen(function* () {
      const { logging, logs, queue } = yield* scripted({ "*": { status: 404 } })
      yield* Effect.provide(batchOn(queue, [7], { request }), logging)
      expect(logs).toEqual([expect.stringMatching(/^ERROR .*GET https:\/\/a.test\/7.*404/)])
    })
  )

  it.scopedLive("run one at a time, with their caller's services and AsyncLocalStorage", () =>
    Effect.gen(function* () {
      const { queue } = yield* scripted({ "/3": { status: 404 }, "*": { delay: 1 } })
      const Tenant = Context.GenericTag("Tenant")
      const storage = new AsyncLocalStorage()
      const seen = new Set()
      let running = 0
      const callback = () =>
        Effect.gen(function* () {
          seen.add(`${yield* Tenant} ${storage.getStore()} ${++running}`)
          yield* Effect.sleep(1)
          running--
        })
      const options = { onResponse: callback, onError: callback, onProgress: callback }
      const batch = batchOn(queue, range(40), { ...options, request: (id) => Effect.succeed(request(id)) })
      yield* Effect.promise(() =>
        storage.run("ann", () => Effect.runPromise(Effect.provideService(batch, Tenant, "acme")))
      )
      expect([...seen]).toEqual(["acme ann 1"])
    })
  )

  it.scoped.each(["request", "onResponse", "onError", "onProgress"])("end the batch if %s fails", (name) =>
    Effect.gen(function* () {
      const { queue } = yield* scripted({ "/0": { status: 404 }, "*": {} })
      const options = { request, onError: () => {}, [name]: () => Effect.fail("full") }
      expect(yield* Effect.flip(batchOn(queue, range(3), options))).toBe("full")
      expect(yield* queue.cancelWhere(() => true)).toBe(0)
    })
  )

  it.scoped("leave out the final report if onProgress has failed", () =>
    Effect.gen(function* () {
      const { queue } = yield* scripted({ "*": { hold: Effect.never } })
      let calls = 0
      const onProgress = () => {
        calls++
        throw new Error("no terminal")
      }
      const batch = yield* start(batchOn(queue, range(3), { request, onProgress }))
      yield* TestClock.adjust("1 second")
      expect(Exit.isFailure(yield* Fiber.await(batch))).toBe(true)
      expect(calls).toBe(1)
    })
  )

  it.scoped("may make requests on a queue that the batch keeps full", () =>
    Effect.gen(function* () {
      const { paths, queue } = yield* scripted({ "*": {} }, { concurrency: 1, maxPending: 200 })
      const summary = yield* batchOn(queue, range(300), { request, onResponse: () => queue.execute(post("audit")) })
      expect([summary.succeeded, paths().length]).toEqual([300, 600])
    })
  )
})

describe("requests", () => {
  const refusedOnce = () => ({ "*": [{ status: 429, headers: { "retry-after": "600" } }, {}] })

  it.effect.each([
    ["are patient by default", {}, {}, 1],
    ["keep the queue's policy", { retry: RetryPolicy.make() }, {}, 0],
    ["keep their own policy", {}, { retry: RetryPolicy.make() }, 0]
  ])("%s", ([, queueOptions, own, succeeded]) =>
    inVirtualTime(() =>
      Effect.gen(function* () {
        const { queue } = yield* scripted(refusedOnce(), queueOptions)
        const options = { request: () => get("/", { method: "POST", ...own }), onError: () => {} }
        expect((yield* batchOn(queue, [1], options)).succeeded).toBe(succeeded)
      })
    )
  )

  it.scoped("go through the cache and are merged", () =>
    Effect.gen(function* () {
      const { queue, sent } = yield* scripted({ "*": cached("") })
      const { succeeded } = yield* batchOn(queue, range(500), { request: (id) => request(id % 5) })
      expect([succeeded, sent.length]).toEqual([500, 5])
    })
  )

  it.scoped("do not see a FiberRef that another item's parser has set", () =>
    Effect.gen(function* () {
      const { queue } = yield* scripted({ "*": echoPath })
      const owner = FiberRef.unsafeMake("nobody")
      const seen = new Set()
      const batch = batchOn(queue, range(500), {
        request: (id) => {
          const parser = Parser.make(() => FiberRef.getAndSet(owner, `item ${id}`))
          return Request.make(`${A}/${id}`, parser)
        },
        onResponse: ({ value }) => seen.add(value)
      })
      yield* Effect.locally(batch, owner, "the caller")
      expect([...seen]).toEqual(["the caller"])
    })
  )

  it.effect("do not use up their deadlines while thousands are ahead of them", () =>
    inVirtualTime(() =>
      Effect.gen(function* () {
        const options = { retry: RetryPolicy.make({ deadline: 2000 }), perOrigin: { rate: 100 } }
        const { queue } = yield* scripted({ "*": {} }, options)
        expect((yield* batchOn(queue, range(1000), { request })).succeeded).toBe(1000)
      })
    )
  )

  it.effect.each([
    ["origin", (id) => `${B}/${id}`],
    ["route", (id) => `${A}/search/${id}`]
  ])("to a held %s do not idle the others, and the progress tells of the wait", ([, heldUrl]) =>
    inVirtualTime((now) =>
      Effect.gen(function* () {
        const isHeld = (url) => url.replace(/\d+$/, "") === heldUrl("") && now() < 600_000
        const respond = ({ url }) => (isHeld(url) ? { status: 429, headers: { "retry-after": "600" } } : { delay: 10 })
        const { queue } = yield* scripted({ "*": respond })
        const reports = []
        const startedAt = yield* TestClock.currentTimeMillis
        yield* batchOn(queue, range(1000), {
          request: (id) => get(id < 500 ? heldUrl(id) : `/items/${id}`),
          onProgress: (progress) => reports.push({ ...progress, at: now() })
        })
        const waiting = reports.findLast(({ at }) => at < 60_000)
        expect(waiting.succeeded).toBe(500)
        expect(Math.round((waiting.waitingUntil - startedAt) / 60_000)).toBe(10)
        expect(reports.at(-1)).toMatchObject({ succeeded: 1000, waitingUntil: undefined })
      })
    )
  )

  it.scoped.each([B, A])("to many held paths with names in them, at %s, do not idle the others", (origin) =>
    Effect.gen(function* () {
      const respond = ({ url }) => (url.includes("/users/") ? { status: 429, headers: { "retry-after": "600" } } : {})
      const { queue, sent } = yield* scripted({ "*": respond }, { cache: "none" })
      const othersDone = yield* Deferred.make()
      let answered = 0
      yield* Effect.fork(
        batchOn(queue, range(1600), {
          request: (id) => get(id < 1500 ? `${origin}/users/u${id}` : `/items/${id}`),
          onResponse: () => (++answered === 100 ? Deferred.succeed(othersDone, undefined) : undefined)
        })
      )
      yield* Deferred.await(othersDone)
      expect(sent.length).toBeLessThan(100 + 2 * 32 + 4)
    })
  )
})

it.effect("progress comes ten times a second at most, with the rate, and tells of a lone item's wait", () =>
  inVirtualTime((now) =>
    Effect.gen(function* () {
      const script = { "/499": [{ status: 429, headers: { "retry-after": "30" }, delay: 100 }, {}], "*": { delay: 10 } }
      const { queue } = yield* scripted(script, { concurrency: 1 })
      const reports = []
      yield* batchOn(queue, range(500), { request, onProgress: (progress) => reports.push({ ...progress, at: now() }) })
      const steady = reports.filter(({ at }) => at >= 1000 && at < 4000)
      expect([steady.length, Math.round(steady.at(-1).perSecond)]).toEqual([30, 100])
      expect(reports.find(({ waitingUntil }) => waitingUntil !== undefined).at).toBeLessThan(5300)
    })
  )
)

describe("stopping", () => {
  const stopAfter = (count, makeRequest, script, options = {}) =>
    Effect.gen(function* () {
      const opened = yield* scripted(script, { concurrency: count, ...options })
      const handled = []
      const fiber = yield* start(
        batchOn(opened.queue, range(100), { request: makeRequest, onResponse: (_, id) => handled.push(id) })
      )
      yield* Effect.zipRight(opened.awaitSent(count), settle)
      return { ...opened, fiber, handled }
    })

  it.scoped("waits for the writes on the wire, runs their callbacks, and sends no other", () =>
    Effect.gen(function* () {
      const { fiber, handled, paths } = yield* stopAfter(3, post, { "*": { delay: 1000 } })
      const stopping = yield* start(Fiber.interrupt(fiber))
      yield* TestClock.adjust(1000)
      expect(Exit.isInterrupted(yield* Fiber.join(stopping))).toBe(true)
      expect([handled.sort(), paths()]).toEqual([
        [0, 1, 2],
        ["/0", "/1", "/2"]
      ])
    })
  )

  it.scoped("gives each slow callback the whole grace", () =>
    Effect.gen(function* () {
      const { awaitSent, queue } = yield* scripted({ "*": {} }, { shutdownGrace: "1 hour" })
      const handled = []
      const onResponse = (_, id) => Effect.map(Effect.sleep("40 minutes"), () => handled.push(id))
      const fiber = yield* start(batchOn(queue, range(4), { request: post, onResponse }))
      yield* Effect.zipRight(awaitSent(4), settle)
      const stopping = yield* start(Fiber.interrupt(fiber))
      yield* Effect.repeatN(Effect.zipRight(TestClock.adjust("40 minutes"), settle), 3)
      yield* Fiber.join(stopping)
      expect(handled.sort()).toEqual(range(4))
    })
  )

  it.scoped("waits no longer than shutdownGrace", () =>
    Effect.gen(function* () {
      const { fiber, handled, sent } = yield* stopAfter(
        2,
        post,
        { "*": { hold: Effect.never } },
        { shutdownGrace: "1 hour", retry: RetryPolicy.none }
      )
      const stopping = yield* start(Fiber.interrupt(fiber))
      yield* Effect.all([TestClock.adjust("1 hour"), Fiber.join(stopping), settle])
      expect([handled, sent.map(({ aborted }) => aborted)]).toEqual([[], [true, true]])
    })
  )

  it.scoped("does not wait for reads", () =>
    Effect.gen(function* () {
      const { fiber, sent } = yield* stopAfter(2, request, { "*": { hold: Effect.never } }, { shutdownGrace: "1 hour" })
      yield* Effect.zipRight(Fiber.interrupt(fiber), settle)
      expect(sent.every(({ aborted }) => aborted)).toBe(true)
    })
  )

  it.scoped("does not wait to resend a write that is refused meanwhile", () =>
    Effect.gen(function* () {
      const refusal = { status: 429, headers: { "retry-after": "600" }, delay: 10 }
      const { fiber, sent } = yield* stopAfter(2, post, { "*": refusal }, { shutdownGrace: "1 hour" })
      const stopping = yield* start(Fiber.interrupt(fiber))
      yield* Effect.zipRight(TestClock.adjust(10), Fiber.join(stopping))
      expect(sent).toHaveLength(2)
    })
  )

  it.scoped("is what closing the queue does, and the batch then fails", () =>
    Effect.gen(function* () {
      const { close, fiber, handled } = yield* stopAfter(2, post, { "*": { delay: 1000 } })
      const closing = yield* start(close)
      yield* Effect.zipRight(TestClock.adjust(1000), Fiber.join(closing))
      const error = Cause.squash((yield* Fiber.await(fiber)).cause)
      expect([error._tag, error.message, handled.sort()]).toEqual([
        "CancelledError",
        expect.stringContaining("has closed"),
        [0, 1]
      ])
    })
  )

  it("is heard by a Client's batch that only ever hits the cache", async () => {
    const client = Client.make({ stack: Testing.makeStack({ "*": cached("") }).layer, cache: "memory" })
    function* endless() {
      while (true) yield 1
    }
    const batch = client.batch(endless(), { request, signal: AbortSignal.timeout(100) })
    await expect(batch).rejects.toMatchObject({ name: "TimeoutError" })
    await client.close()
  })
})

it.scoped("a batch is pipeable, and works on a service of the user's own", () =>
  Effect.gen(function* () {
    const own = { response: ({ url }) => Effect.succeed({ value: url }) }
    const values = []
    const batch = Stream.make(1, 2).pipe(
      RequestQueue.batch({ request: post, onResponse: ({ value }) => values.push(value) })
    )
    yield* Effect.provideService(batch, RequestQueue.RequestQueue, own)
    expect(values).toEqual([`${A}/1`, `${A}/2`])
  })
)
