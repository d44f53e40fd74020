import { expect, it } from "@effect/vitest"
import { Effect, Fiber, Stream, TestClock } from "effect"
import { Client, Parser, Request, RequestQueue, RetryPolicy } from "effect-volley"
import { gzipSync } from "node:zlib"
import { z } from "zod"
import { serve } from "../support/origin.js"
import { cached, collect, failureOf, get, openQueue, recordEvents, scripted, settle } from "../support/queue.js"

const bodyOf = (queue, request) => Stream.provideService(RequestQueue.body(request), RequestQueue.RequestQueue, queue)
const textOf = (queue, request) => Effect.map(collect(bodyOf(queue, request)), (all) => String(Buffer.concat(all)))

/** An origin that sends one chunk, and keeps the response open. */
const unending = (headers = {}) =>
  Effect.gen(function* () {
    const responses = []
    const origin = yield* serve((_, response) => {
      responses.push(response)
      response.writeHead(200, headers).write("one")
    })
    return { ...origin, responses }
  })

/** Reads a body on a fiber, and returns once its first chunk has come. */
const startReading = (queue, request) =>
  Effect.gen(function* () {
    const started = yield* Effect.makeLatch()
    const fiber = yield* Effect.fork(collect(Stream.tap(bodyOf(queue, request), () => started.open)))
    yield* Effect.zipRight(started.await, settle)
    return fiber
  })

it.scopedLive("a body comes as it arrives, and leaving early closes the connection", () =>
  Effect.gen(function* () {
    const origin = yield* unending()
    const { queue } = yield* openQueue()
    const events = yield* recordEvents(queue)
    const chunks = yield* collect(Stream.take(bodyOf(queue, Request.json(origin.url)), 1))
    expect(String(Buffer.concat(chunks))).toBe("one")
    yield* Effect.zipRight(origin.awaitClosed(0), settle)
    expect(events.filter(({ _tag }) => _tag === "Finished")).toHaveLength(1)
  })
)

it.scopedLive("interrupting its reader closes the connection", () =>
  Effect.gen(function* () {
    const origin = yield* unending()
    const { queue } = yield* openQueue()
    yield* Fiber.interrupt(yield* startReading(queue, get(origin.url, { tag: "feed" })))
    yield* origin.awaitClosed(0)
    expect(yield* queue.cancel("feed")).toBe(0)
  })
)

it.scopedLive.each([[({ queue }) => queue.cancel("feed")], [({ close }) => close]])(
  "a cancel by tag, or closing the queue, fails it and closes the connection (%#)",
  ([end]) =>
    Effect.gen(function* () {
      const origin = yield* unending()
      const opened = yield* openQueue()
      const fiber = yield* startReading(opened.queue, get(origin.url, { tag: "feed" }))
      yield* end(opened)
      expect((yield* failureOf(fiber))._tag).toBe("CancelledError")
      yield* origin.awaitClosed(0)
    })
)

it.scopedLive("a body that breaks off is an error", () =>
  Effect.gen(function* () {
    const origin = yield* unending()
    const fiber = yield* startReading((yield* openQueue()).queue, get(origin.url))
    origin.responses[0].destroy()
    expect((yield* failureOf(fiber))._tag).toBe("NetworkError")
  })
)

it.scopedLive("it is decompressed and may pass maxBodyBytes, but an unknown coding is an error", () =>
  Effect.gen(function* () {
    const text = "x".repeat(500_000)
    const origin = yield* serve(({ path }, response) =>
      response.writeHead(200, { "content-encoding": path.slice(1) }).end(gzipSync(text))
    )
    const { queue } = yield* openQueue({ maxBodyBytes: 1000 })
    expect(yield* textOf(queue, get(`${origin.url}/gzip`))).toBe(text)
    expect((yield* Effect.flip(textOf(queue, get(`${origin.url}/rot13`)))).message).toContain('"rot13"')
  })
)

it.scopedLive.each([[RetryPolicy.none], [RetryPolicy.make()]])(
  "a bad status is its error, with the whole error body (%#)",
  ([retry]) =>
    Effect.gen(function* () {
      const code = "x".repeat(200_000)
      const origin = yield* serve((_, response) => response.writeHead(422).end(JSON.stringify({ code })))
      const { queue } = yield* openQueue({ retry })
      const errorOf = (request) => Effect.flip(textOf(queue, request))
      const typed = Parser.errorSchema(Parser.bytes, z.object({ code: z.string() }))
      expect(yield* errorOf(Request.make(origin.url, typed))).toEqual({ code })
      expect(yield* errorOf(get(origin.url))).toMatchObject({ _tag: "ClientError", response: { status: 422 } })
      expect((yield* errorOf(get(origin.url, { maxBodyBytes: 1000 })))._tag).toBe("LimitError")
    })
)

it.scoped.each([
  ["text/event-stream; charset=utf-8", "onetwo"],
  ["application/x-ndjson", "TimeoutError"]
])("only an event stream may be idle for longer than the timeout (%#)", ([type, outcome]) =>
  Effect.gen(function* () {
    const origin = yield* unending({ "content-type": type })
    const fiber = yield* startReading((yield* openQueue()).queue, get(origin.url))
    yield* Effect.zipRight(TestClock.adjust("1 hour"), settle)
    origin.responses[0].end("two")
    const ending = Effect.match(Fiber.join(fiber), {
      onSuccess: (chunks) => String(Buffer.concat(chunks)),
      onFailure: ({ _tag }) => _tag
    })
    expect(yield* ending).toBe(outcome)
  })
)

it.scoped("it uses the cache, whose bytes a reader cannot change", () =>
  Effect.gen(function* () {
    const { queue, sent } = yield* scripted({ "*": cached("stored") })
    yield* queue.execute(get("/x"))
    for (const chunk of yield* collect(bodyOf(queue, get("/x")))) chunk.fill(0)
    expect([yield* textOf(queue, get("/x")), sent.length]).toEqual(["stored", 1])
  })
)

it.scoped("it needs nothing but response from a user's own service", () =>
  Effect.gen(function* () {
    const { queue } = yield* scripted({ "/good": { body: "ok" }, "/bad": { status: 400, json: 7 } })
    const own = { response: queue.response }
    expect(yield* textOf(own, get("/good"))).toBe("ok")
    const typed = Request.make("https://a.test/bad", Parser.errorSchema(Parser.text, z.number()))
    expect(yield* Effect.flip(textOf(own, typed))).toBe(7)
  })
)

const openClient = Effect.acquireRelease(
  Effect.sync(() => Client.make({ cache: "none" })),
  (client) => Effect.promise(client.close)
)

it.scopedLive("a Client's body ends with the response, and a break closes the connection", () =>
  Effect.gen(function* () {
    const origin = yield* unending()
    const client = yield* openClient
    yield* Effect.promise(async () => {
      const seen = []
      for await (const chunk of client.body(get(origin.url))) {
        seen.push(String(Buffer.from(chunk)))
        break
      }
      await origin.hits[0].closed
      for await (const chunk of client.body(get(origin.url))) {
        seen.push(String(Buffer.from(chunk)))
        if (seen.length === 2) origin.responses[1].end("two")
      }
      expect(seen).toEqual(["one", "one", "two"])
    })
  })
)

it.scopedLive("a signal closes a Client's body even between two reads", () =>
  Effect.gen(function* () {
    const origin = yield* unending()
    const client = yield* openClient
    yield* Effect.promise(async () => {
      const controller = new AbortController()
      const chunks = client.body(get(origin.url), { signal: controller.signal })
      await chunks.next()
      controller.abort("enough")
      await origin.hits[0].closed
      await expect(chunks.next()).rejects.toBe("enough")
    })
  })
)
