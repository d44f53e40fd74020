import { describe, expect, it } from "@effect/vitest"
import { Data, Effect, Fiber, Logger, LogLevel, Stream, TestClock } from "effect"
import { Parser, Request, RequestQueue } from "effect-volley"
import { writeFileSync } from "node:fs"
import { join } from "node:path"
import { batchOn } from "../support/batch.js"
import { A, recordEvents, scripted, settle, start } from "../support/queue.js"
import { temporaryFolder } from "../support/system.js"

const underBase = (reply = {}) => scripted({ "*": reply }, { baseUrl: `${A}/v2?key=SECRET` })
const WHOLE_URL = `${A}/v2/x?key=REDACTED&q=REDACTED`

const requestWith = (options = {}, parser = Parser.text) =>
  Request.make("/x", parser, { urlParams: { q: "SECRET" }, ...options })
const request = requestWith()
const dying = requestWith(
  {},
  Parser.make(() => Effect.die("bug"))
)

const pageError = (next) => (queue) =>
  Stream.runDrain(RequestQueue.pages(request, { next })).pipe(
    Effect.provideService(RequestQueue.RequestQueue, queue),
    Effect.flip
  )

const batchError = (queue, options) =>
  Effect.suspend(() => {
    const errors = []
    return Effect.map(batchOn(queue, [1], { ...options, onError: (error) => errors.push(error) }), () => errors[0])
  })

const listenerError = (queue) =>
  Effect.suspend(() => {
    const errors = []
    const added = queue.add(dying, { onError: (error) => errors.push(error) })
    return Effect.map(Effect.zipRight(added, queue.awaitIdle), () => errors[0])
  })

const fileError = (queue) =>
  Effect.gen(function* () {
    const file = join(yield* temporaryFolder, "file")
    writeFileSync(file, "")
    return yield* Effect.flip(queue.download(request, join(file, "below")))
  })

describe("under a base, the whole URL is named", () => {
  it.scopedLive.each([
    ["a bad option", (queue) => Effect.flip(queue.execute(requestWith({ timeout: -1 })))],
    ["a bad path", (queue) => Effect.flip(queue.download(request, ""))],
    ["a bad keepPartial", (queue) => Effect.flip(queue.download(request, "unused", { keepPartial: 1 }))],
    ["a file that cannot be written", fileError],
    ["a bad result of next", pageError(() => true)],
    ["a next page that is not http", pageError(() => "ftp://a.test")],
    ["a defect in a batch", (queue) => batchError(queue, { request: () => dying })],
    ["a defect in an added request", listenerError]
  ])("by the error for %s", ([, errorOn]) =>
    Effect.gen(function* () {
      const { queue } = yield* underBase()
      expect((yield* errorOn(queue)).message).toContain(`GET ${WHOLE_URL}: `)
    })
  )

  it.scoped("at both ends of a circle of pages", () =>
    Effect.gen(function* () {
      const { queue } = yield* underBase()
      const error = yield* pageError(() => request)(queue)
      expect(error.message).toBe(`GET ${WHOLE_URL}: the pages go round in a circle, back to ${WHOLE_URL}`)
    })
  )

  it.scopedLive("by an InDoubtError", () =>
    Effect.gen(function* () {
      const { queue } = yield* underBase({ status: 500 })
      const options = { request: () => requestWith({ method: "POST" }), journal: join(yield* temporaryFolder, "log") }
      yield* batchError(queue, options)
      expect((yield* batchError(queue, options)).message).toContain(`POST ${WHOLE_URL}: an earlier run`)
    })
  )

  it.scoped("by the Debug log and the warning of a slow request", () =>
    Effect.gen(function* () {
      const { logging, logs, queue } = yield* underBase({ delay: 3001 })
      const slow = queue.execute(request).pipe(Logger.withMinimumLogLevel(LogLevel.Debug), Effect.provide(logging))
      const fiber = yield* start(slow)
      yield* Effect.zipRight(TestClock.adjust(3001), Fiber.join(fiber))
      expect(logs.map((log) => log.split("\n")[0])).toEqual([
        `DEBUG (3001 ms) GET ${WHOLE_URL}`,
        `WARN Slow request: GET ${WHOLE_URL} took 3001 ms (network)`
      ])
    })
  )

  it.scoped("by the events of a request that began before its listener", () =>
    Effect.gen(function* () {
      const { queue } = yield* underBase({ delay: 10 })
      const fiber = yield* start(queue.execute(request))
      const events = yield* recordEvents(queue)
      yield* Effect.all([TestClock.adjust(10), Fiber.join(fiber), settle])
      expect(events.at(-1)).toMatchObject({ _tag: "Finished", url: WHOLE_URL })
    })
  )

  class Gone extends Data.TaggedError("Gone") {}

  it.scoped.each([
    [{ code: "gone" }, "{ code: 'gone' }"],
    [new Gone(), "Gone"]
  ])("by the log of a parser's own error that nobody handles (%#)", ([error, text]) =>
    Effect.gen(function* () {
      const { logging, logs, queue } = yield* underBase({ status: 410 })
      const typed = requestWith(
        {},
        Parser.mapError(Parser.text, () => error)
      )
      const unhandled = Effect.all([
        batchOn(queue, [1], { request: () => typed }),
        queue.add(typed, {}),
        queue.awaitIdle
      ])
      yield* Effect.provide(unhandled, logging)
      expect(logs).toEqual([
        expect.stringContaining(`An item of a batch failed: GET ${WHOLE_URL}: ${text}`),
        expect.stringContaining(`no onError listener failed: GET ${WHOLE_URL}: ${text}`)
      ])
    })
  )
})
