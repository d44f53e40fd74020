/** What has to hold in the moment before a write leaves. */
import { describe, expect, it } from "@effect/vitest"
import { Effect, Fiber, TestClock } from "effect"
import { RequestQueue } from "effect-volley"
import * as fs from "node:fs"
import { open } from "node:fs/promises"
import { createServer } from "node:net"
import { Readable } from "node:stream"
import { vi } from "vitest"
import { batchOn, range } from "../support/batch.js"
import { newJournal, post, runOnce } from "../support/journal.js"
import { listen } from "../support/origin.js"
import { get, openQueue, scripted, settle, start } from "../support/queue.js"
import { filesIn } from "../support/system.js"

/** Puts `instead` in the place of the next sync of any file, once `arm` has been called. */
const replaceSync = (instead) =>
  Effect.gen(function* () {
    const handle = yield* Effect.promise(() => open(process.execPath))
    yield* Effect.promise(() => handle.close())
    const spy = yield* Effect.acquireRelease(
      Effect.sync(() => vi.spyOn(Object.getPrototypeOf(handle), "datasync")),
      (it) => Effect.sync(() => it.mockRestore())
    )
    return { arm: () => spy.mockImplementationOnce(instead) }
  })

/** A batch of one write, whose record has been written and is waiting for the disk. */
const awaitingTheDisk = Effect.gen(function* () {
  const [isSyncing, isSynced] = [yield* Effect.makeLatch(), yield* Effect.makeLatch()]
  const { arm } = yield* replaceSync(() => Effect.runPromise(Effect.zipRight(isSyncing.open, isSynced.await)))
  const opened = yield* scripted({ "*": {} })
  const journal = yield* newJournal
  const request = (id) => {
    arm()
    return post(id)
  }
  const batch = yield* start(batchOn(opened.queue, [1], { request, journal, onError: () => {} }))
  yield* Effect.addFinalizer(() => isSynced.open)
  yield* Effect.zipRight(isSyncing.await, Effect.repeatN(settle, 5))
  return { ...opened, batch, journal, finishSync: isSynced.open }
})

describe("while a write's record is not on the disk", () => {
  it.scopedLive("the write is not sent", () =>
    Effect.gen(function* () {
      const { batch, finishSync, paths } = yield* awaitingTheDisk
      expect(paths()).toEqual([])
      yield* Effect.zipRight(finishSync, Fiber.join(batch))
      expect(paths()).toEqual(["/1"])
    })
  )

  it.scopedLive("stopping the batch keeps it from leaving, and a later run sends it", () =>
    Effect.gen(function* () {
      const { batch, finishSync, journal, paths } = yield* awaitingTheDisk
      const stopping = yield* start(Fiber.interrupt(batch))
      yield* Effect.zipRight(finishSync, Fiber.join(stopping))
      expect(paths()).toEqual([])
      expect((yield* runOnce(journal, [1], { request: post })).sent).toEqual(["/1"])
    })
  )

  it.scopedLive("stopping is no error to its step, and leaves the step beside it to finish", () =>
    Effect.gen(function* () {
      const [isSyncing, mayGoOn] = [yield* Effect.makeLatch(), yield* Effect.makeLatch()]
      const mayAnswer = yield* Effect.makeLatch()
      const { arm } = yield* replaceSync(() => Effect.runPromise(Effect.zipRight(isSyncing.open, mayGoOn.await)))
      const script = { "/slow": { hold: mayAnswer.await }, "*": {} }
      const { awaitSent, paths, queue } = yield* scripted(script, { shutdownGrace: "1 hour" })
      const late = Effect.all([awaitSent(1), Effect.sync(arm), Effect.ignore(queue.execute(post("late")))])
      const job = (_, { step }) =>
        Effect.all([step("slow", queue.execute(post("slow"))), step("late", Effect.asVoid(late))], { concurrency: 2 })
      const running = RequestQueue.forEach([1], job, { journal: yield* newJournal })
      const run = Effect.provideService(running, RequestQueue.RequestQueue, queue)

      const first = yield* start(run)
      yield* isSyncing.await
      const stopping = yield* start(Fiber.interrupt(first))
      yield* Effect.all([mayGoOn.open, Effect.repeatN(settle, 5), mayAnswer.open, Fiber.join(stopping)])
      expect(paths()).toEqual(["/slow"])
      expect([(yield* run).succeeded, paths()]).toEqual([1, ["/slow", "/late"]])
    })
  )

  it.scopedLive("stopping keeps back all of a step's writes that have not left", () =>
    Effect.gen(function* () {
      const [isSyncing, mayGoOn] = [yield* Effect.makeLatch(), yield* Effect.makeLatch()]
      const { arm } = yield* replaceSync(() => Effect.runPromise(Effect.zipRight(isSyncing.open, mayGoOn.await)))
      const { paths, queue } = yield* scripted({ "*": {} }, { shutdownGrace: 2000 })
      const both = Effect.forEach(["a", "b"], (name) => queue.execute(post(name)), { concurrency: 2 })
      const job = (_, { step }) => step("both", Effect.zipRight(Effect.sync(arm), both))
      const running = RequestQueue.forEach([1], job, { journal: yield* newJournal, onError: () => {} })
      const run = Effect.provideService(running, RequestQueue.RequestQueue, queue)

      const first = yield* start(run)
      yield* Effect.zipRight(isSyncing.await, Effect.repeatN(settle, 5))
      const stopping = yield* start(Fiber.interrupt(first))
      yield* Effect.zipRight(mayGoOn.open, Fiber.join(stopping))
      expect(paths()).toEqual([])
      expect([(yield* run).succeeded, paths().sort()]).toEqual([1, ["/a", "/b"]])
    })
  )

  it.scopedLive("cancelling it records it as unsent", () =>
    Effect.gen(function* () {
      const { batch, finishSync, journal, paths, queue } = yield* awaitingTheDisk
      yield* queue.cancelWhere(() => true)
      yield* Effect.all([settle, finishSync, Fiber.join(batch)])
      expect(paths()).toEqual([])
      expect((yield* runOnce(journal, [1], { request: post })).sent).toEqual(["/1"])
    })
  )
})

it.scopedLive.each(range(16))(
  "a write that is cancelled %i microtasks after its record's sync goes once at most",
  (count) =>
    Effect.gen(function* () {
      const { paths, queue } = yield* scripted({ "*": {} })
      const cancelSoon = async () => {
        for (let left = count; left > 0; left--) await undefined
        Effect.runSync(queue.cancelWhere(() => true))
      }
      const { arm } = yield* replaceSync(async () => {
        await Effect.runPromise(settle)
        void cancelSoon()
      })
      const request = (id) => {
        arm()
        return post(id)
      }
      const journal = yield* newJournal
      yield* batchOn(queue, [1], { request, journal, onError: () => {} })
      const { sent } = yield* runOnce(journal, [1], { request: post })
      expect([...paths(), ...sent].length).toBeLessThanOrEqual(1)
    })
)

it.scopedLive("a write that is stopped while its connection is being made is recorded as unsent", () =>
  Effect.gen(function* () {
    const isDialling = yield* Effect.makeLatch()
    const { port } = yield* listen(createServer((socket) => socket.once("data", () => isDialling.unsafeOpen())))
    const { queue } = yield* openQueue({ shutdownGrace: 0 })
    const journal = yield* newJournal
    const request = () => get(`https://127.0.0.1:${port}`, { method: "POST" })
    const batch = yield* start(batchOn(queue, [1], { request, journal, onError: () => {} }))
    yield* Effect.all([isDialling.await, queue.cancelWhere(() => true), Fiber.join(batch)])
    expect((yield* runOnce(journal, [1], { request: post })).sent).toEqual(["/1"])
  })
)

it.scoped("the wait for a write's record does not use up its timeout", () =>
  Effect.gen(function* () {
    const [isSyncing, isSynced] = [yield* Effect.makeLatch(), yield* Effect.makeLatch()]
    const { arm } = yield* replaceSync(() => Effect.runPromise(Effect.zipRight(isSyncing.open, isSynced.await)))
    const { awaitSent, queue } = yield* scripted({ "*": { delay: 1000 } }, { retry: { timeout: 3000 } })
    const request = (id) => {
      arm()
      return post(id)
    }
    const batch = yield* start(batchOn(queue, [1], { request, journal: yield* newJournal, onError: () => {} }))
    yield* Effect.all([isSyncing.await, TestClock.adjust(2500), isSynced.open, awaitSent(1), settle])
    yield* Effect.all([TestClock.adjust(600), settle, TestClock.adjust(400)])
    expect((yield* Fiber.join(batch)).succeeded).toBe(1)
  })
)

it.scopedLive("the streams of the items that a journal skips are closed", () =>
  Effect.gen(function* () {
    const options = { request: (item) => item, key: ({ url }) => url }
    const journal = yield* newJournal
    const uploadOf = (body) => get("/1", { method: "POST", body })
    yield* runOnce(journal, [uploadOf("text")], options)
    const stream = Readable.from(["text"])
    expect([(yield* runOnce(journal, [uploadOf(stream)], options)).ending.skipped, stream.destroyed]).toEqual([1, true])
  })
)

it.scopedLive("a disk that fails gives its FileError, sends no write, and fails no item", () =>
  Effect.gen(function* () {
    const { arm } = yield* replaceSync(() => Promise.reject(new Error("EIO")))
    const request = (id) => {
      if (id === 0) arm()
      return post(id)
    }
    const { ending, errors, sent } = yield* runOnce(yield* newJournal, range(5), { request })
    expect([ending._tag, ending.message, errors, sent]).toEqual(["FileError", expect.stringContaining("EIO"), {}, []])
  })
)

it.scopedLive("equal writes of two items are not merged, even if they ask for it", () =>
  Effect.gen(function* () {
    const request = () => get("/same", { method: "POST", merge: true })
    expect((yield* runOnce(yield* newJournal, [1, 2], { request })).sent).toEqual(["/same", "/same"])
  })
)

const replaceWithCopy = (journal) => {
  fs.copyFileSync(journal, `${journal}.copy`)
  fs.renameSync(`${journal}.copy`, journal)
}

it.scopedLive.each([
  ["lock was taken", (journal) => filesIn(`${journal}.lock`).forEach((path) => fs.rmSync(path)), "taken it over"],
  ["journal was moved", (journal) => fs.renameSync(journal, `${journal}.old`), "moved"],
  ["journal was replaced by a copy", replaceWithCopy, "replaced"],
  ["journal has another's records", (journal) => fs.appendFileSync(journal, "x".repeat(44)), "changed it"]
])("a run whose %s sends no further write", ([, change, words]) =>
  Effect.gen(function* () {
    const journal = yield* newJournal
    const respond = ({ url }) => {
      if (url.endsWith("/0")) change(journal)
      return {}
    }
    const { ending, sent } = yield* runOnce(journal, range(3), { request: post }, { "*": respond }, { concurrency: 1 })
    expect([ending._tag, ending.message, sent]).toEqual(["FileError", expect.stringContaining(words), ["/0"]])
  })
)
