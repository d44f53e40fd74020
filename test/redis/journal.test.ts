/** Runs that share a journal on Redis, and what a journal asks of its server. */
import { describe, expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { RequestQueue } from "effect-volley"
import * as RedisJournal from "effect-volley/RedisJournal"
import { AsyncResource } from "node:async_hooks"
import { readFileSync } from "node:fs"
import { join } from "node:path"
import { createCluster } from "redis"
import { range } from "../support/batch.js"
import { latch, openWorker, post, startLedger, summary, writesOf } from "../support/ledger.js"
import { scripted } from "../support/queue.js"
import { hasRedis, startCluster, startDurableRedis, startPair, startRedis } from "../support/redis.js"
import { eventually, root } from "../support/system.js"

const STEM = "volley:journal:{job}"

const optionsOf = (options) => ({ name: "job", timeout: "1 minute", ...options })

const setUp = ({ onWrite = undefined, queue = {}, ...options } = {}) =>
  Effect.gen(function* () {
    const redis = yield* startDurableRedis()
    const ledger = yield* startLedger(onWrite)
    const journal = RedisJournal.make(optionsOf({ url: redis.url, ...options }))
    return { ...(yield* openWorker(ledger, queue)), redis, journal, writes: ledger.writes }
  })

const wait = (promise) => Effect.promise(() => promise)

/** Starts a run that stays in its one item until it is told to go on, and then runs `rest`. */
const startHolding = ({ forEach }, item, journal, rest = () => {}) =>
  Effect.gen(function* () {
    const [started, goOn] = [latch(), latch()]
    const hold = async (...args) => {
      started.open()
      await goOn.opened
      await rest(...args)
    }
    const stop = new AbortController()
    const ended = forEach([item], hold, { journal, signal: stop.signal })
    yield* wait(started.opened)
    return { goOn: goOn.open, stop: () => stop.abort(), ended: wait(ended) }
  })

/** Makes the lease of the only run end long ago, and by default its respite too. */
const endLease = (redis, mark = " late") =>
  Effect.gen(function* () {
    const [run] = yield* redis.command("HKEYS", `${STEM}:runs`)
    const entry = yield* redis.command("HGET", `${STEM}:runs`, run)
    yield* redis.command("HSET", `${STEM}:runs`, run, entry.replace(/^\d+ (\d+)/, `1 $1${mark}`))
  })

describe.skipIf(!hasRedis)("runs on one journal", () => {
  it.scopedLive("share the items, and each ends when all are done", () =>
    Effect.gen(function* () {
      const { forEach, journal, twoSteps, writes } = yield* setUp()
      const runs = range(3).map(async () => {
        const { ending } = await forEach(range(90), twoSteps, { journal, concurrency: 4 })
        return { ...ending, writesByThen: writes.length }
      })
      const endings = yield* wait(Promise.all(runs))
      expect(writes.toSorted()).toEqual(writesOf(range(90)))
      expect(endings.map((it) => [it.succeeded + it.skipped, it.writesByThen])).toEqual(Array(3).fill([90, 180]))
      expect(endings.reduce((sum, it) => sum + it.succeeded, 0)).toBe(90)
    })
  )

  it.scopedLive.each([
    ["forEach", 4, 4],
    ["batch", 34, 60]
  ])("%s claims little more than it can start", ([way, least, most]) =>
    Effect.gen(function* () {
      const answers = latch()
      const worker = yield* setUp({ onWrite: () => answers.opened, queue: { perOrigin: { concurrency: 2 } } })
      const { batch, forEach, journal, redis, twoSteps } = worker
      const ended =
        way === "batch" ? batch(range(200), { journal }) : forEach(range(200), twoSteps, { journal, concurrency: 4 })
      const claimed = redis.command("HLEN", `${STEM}:owners`)
      yield* eventually(Effect.map(claimed, (count) => expect(count).toBeGreaterThanOrEqual(least)))
      yield* eventually(() => expect(worker.writes).toHaveLength(2))
      expect(yield* claimed).toBeLessThanOrEqual(most)
      answers.open()
      expect((yield* wait(ended)).ending).toEqual(summary(200, 0, 0))
    })
  )

  it.scopedLive("a batch that a rate limit holds leaves most items to the others", () =>
    Effect.gen(function* () {
      const { batch, journal } = yield* setUp()
      const { queue } = yield* scripted({ "*": { status: 429, headers: { "retry-after": "50" } } })
      const held = latch()
      const waiting = RequestQueue.batch(range(400), {
        request: (item) => post(`https://a.test/${item}`),
        onProgress: ({ waitingUntil }) => void (waitingUntil && held.open()),
        journal
      })
      yield* Effect.forkScoped(Effect.provideService(waiting, RequestQueue.RequestQueue, queue))
      yield* wait(held.opened)
      const stop = new AbortController()
      const onProgress = ({ succeeded }) => void (succeeded >= 200 && stop.abort("has done half"))
      const { ending } = yield* wait(batch(range(400), { journal, onProgress, signal: stop.signal }))
      expect(ending).toBe("has done half")
    })
  )

  it.scopedLive("an item that one fails is left alone by those beside it, and tried by a later one", () =>
    Effect.gen(function* () {
      const worker = yield* setUp()
      const { forEach, journal } = worker
      const first = yield* startHolding(worker, "bad", journal, () => Promise.reject(new Error("bad")))
      const beside = yield* wait(forEach(["bad", "good"], first.goOn, { journal }))
      expect([(yield* first.ended).ending, beside.ending]).toEqual([summary(0, 1, 0), summary(1, 0, 1)])
      expect((yield* wait(forEach(["bad"], () => {}, { journal }))).ending).toEqual(summary(1, 0, 0))
    })
  )

  it.scopedLive("an item whose failure could not be reported is tried by one beside it", () =>
    Effect.gen(function* () {
      const { forEach, journal } = yield* setUp()
      const [started, goOn] = [latch(), latch()]
      const failing = async () => {
        started.open()
        await goOn.opened
        throw new Error("bad")
      }
      const first = forEach(["bad"], failing, { journal, onError: (error) => Promise.reject(error) })
      yield* wait(started.opened)
      const beside = yield* wait(forEach(["bad", "good"], goOn.open, { journal }))
      expect([(yield* wait(first)).ending.message, beside.ending]).toEqual(["bad", summary(2, 0, 0)])
    })
  )

  it.scopedLive("a later one does not take scattered failures for a row", () =>
    Effect.gen(function* () {
      const { forEach, journal } = yield* setUp()
      const job = (item) => item % 4 === 0 && Promise.reject(new Error("bad"))
      const options = { journal, concurrency: 1, maxConsecutiveFailures: 2 }
      yield* wait(forEach(range(12), job, options))
      expect((yield* wait(forEach(range(14), job, options))).ending).toEqual(summary(1, 4, 9))
    })
  )

  it.scopedLive("repeated keys are no row of failures", () =>
    Effect.gen(function* () {
      const { forEach, journal } = yield* setUp()
      const items = range(12).flatMap((item) => (item % 3 === 0 ? [item, item] : item))
      const options = { journal, key: String, maxConsecutiveFailures: 2 }
      expect((yield* wait(forEach(items, () => {}, options))).ending).toEqual(summary(12, 4, 0))
    })
  )

  it.scopedLive("one that fails everything stops, though another gets items done meanwhile", () =>
    Effect.gen(function* () {
      const { forEach, journal } = yield* setUp()
      const failing = async (item) => {
        if (item === 0) await forEachOutside([1, 3, 5, 7], () => {}, { journal })
        throw new Error("bad key")
      }
      const forEachOutside = AsyncResource.bind(forEach)
      const { ending } = yield* wait(forEach(range(8), failing, { journal, concurrency: 1, maxConsecutiveFailures: 3 }))
      expect(ending._tag).toBe("CancelledError")
    })
  )

  it.scopedLive("one that loses an item twice fails it, and names the lease", () =>
    Effect.gen(function* () {
      const { forEach, journal, redis } = yield* setUp({ lease: "1 hour" })
      let calls = 0
      const losing = (_, { step }) => {
        calls++
        return step("a", () => Effect.runPromise(redis.command("DEL", `${STEM}:owners`)))
      }
      const errors = []
      const { ending } = yield* wait(forEach([1], losing, { journal, onError: ({ message }) => errors.push(message) }))
      expect([ending, calls, errors]).toEqual([summary(0, 1, 0), 2, [expect.stringContaining("lease option")]])
    })
  )

  it.scopedLive("one whose input stays open takes over too", () =>
    Effect.gen(function* () {
      const worker = yield* setUp({ lease: "1 hour" })
      const first = yield* startHolding(worker, 1, worker.journal)
      const end = latch()
      async function* items() {
        yield* [1, 2]
        await end.opened
      }
      const job = (item) => (item === 2 ? first.stop() : end.open())
      expect((yield* wait(worker.forEach(items(), job, { journal: worker.journal }))).ending).toEqual(summary(2, 0, 0))
    })
  )

  it.scopedLive("a lease that has only just been found over can still be renewed", () =>
    Effect.gen(function* () {
      const worker = yield* setUp({ lease: "1 hour" })
      const first = yield* startHolding(worker, 1, worker.journal, worker.twoSteps)
      yield* endLease(worker.redis, "")
      const second = yield* wait(worker.forEach([1, 2], first.goOn, { journal: worker.journal }))
      expect([(yield* first.ended).ending, second.ending]).toEqual([summary(1, 0, 0), summary(1, 0, 1)])
    })
  )

  it.scopedLive("one that finishes an item after losing it settles the doubt", () =>
    Effect.gen(function* () {
      const answer = latch()
      const { batch, journal, redis, writes } = yield* setUp({ onWrite: () => answer.opened, lease: "1 hour" })
      const first = batch([1], { journal })
      yield* eventually(() => expect(writes).toHaveLength(1))
      yield* endLease(redis)
      expect((yield* wait(batch([1], { journal }))).errors).toEqual({ 1: "InDoubtError" })
      answer.open()
      yield* wait(first)
      expect((yield* wait(batch([1], { journal, resendInDoubt: true }))).ending).toEqual(summary(0, 0, 1))
    })
  )

  it.scopedLive("one inside an item of another is refused", () =>
    Effect.gen(function* () {
      const { forEach, journal } = yield* setUp()
      let inner
      yield* wait(forEach([1], async () => (inner = await forEach([1], () => {}, { journal })), { journal }))
      expect(inner.ending.message).toContain("cannot use that item's journal")
    })
  )

  it.scopedLive("one that is stopped hands over its items at once", () =>
    Effect.gen(function* () {
      const worker = yield* setUp({ lease: "1 hour" })
      const first = yield* startHolding(worker, 1, worker.journal)
      const { ending } = yield* wait(worker.forEach([1, 2], first.stop, { journal: worker.journal }))
      expect(ending).toEqual(summary(2, 0, 0))
    })
  )

  it.scopedLive("a lease is renewed while its item runs", () =>
    Effect.gen(function* () {
      const worker = yield* setUp({ lease: 200 })
      yield* startHolding(worker, 1, worker.journal)
      const expiry = Effect.map(worker.redis.command("HVALS", `${STEM}:runs`), ([entry]) => parseInt(entry))
      const first = yield* expiry
      yield* eventually(Effect.map(expiry, (later) => expect(later).toBeGreaterThan(first + 200)))
    })
  )

  it.scopedLive("one that has lost an item sends nothing for it", () =>
    Effect.gen(function* () {
      const worker = yield* setUp({ lease: "1 hour" })
      const { forEach, journal, redis, twoSteps, writes } = worker
      const first = yield* startHolding(worker, 1, journal, twoSteps)
      yield* endLease(redis)
      yield* wait(forEach([1], twoSteps, { journal }))
      first.goOn()
      expect([(yield* first.ended).ending, writes]).toEqual([summary(0, 0, 1), writesOf([1])])
    })
  )

  it.scopedLive("one that loses an item during a write goes no further with it", () =>
    Effect.gen(function* () {
      const answer = latch()
      const onWrite = (_, number) => number === 1 && answer.opened
      const { forEach, journal, reconciled, redis, writes } = yield* setUp({ onWrite, lease: "1 hour" })
      const first = forEach([1], reconciled, { journal })
      yield* eventually(() => expect(writes).toHaveLength(1))
      yield* endLease(redis)
      yield* wait(forEach([1], reconciled, { journal }))
      answer.open()
      expect([(yield* wait(first)).ending, writes]).toEqual([summary(0, 0, 1), writesOf([1])])
    })
  )

  it.scopedLive("one that is idle does not keep an item whose ending Redis has lost", () =>
    Effect.gen(function* () {
      const { forEach, journal, redis } = yield* setUp({ lease: 200 })
      const end = latch()
      async function* items() {
        yield 1
        await end.opened
      }
      const copyOwners = () => Effect.runPromise(redis.command("COPY", `${STEM}:owners`, "copy"))
      const idle = forEach(items(), copyOwners, { journal })
      yield* eventually(Effect.map(redis.command("DEL", `${STEM}:done`), (count) => expect(count).toBe(1)))
      yield* redis.command("RENAME", "copy", `${STEM}:owners`)
      expect((yield* wait(forEach([1], () => {}, { journal }))).ending).toEqual(summary(1, 0, 0))
      end.open()
      yield* wait(idle)
    })
  )
})

describe.skipIf(!hasRedis)("a journal's keys", () => {
  it.scopedLive("remove deletes them, but not under a run", () =>
    Effect.gen(function* () {
      const worker = yield* setUp()
      const remove = RedisJournal.remove(optionsOf({ url: worker.redis.url }))
      const run = yield* startHolding(worker, 1, worker.journal, worker.twoSteps)
      expect((yield* Effect.flip(remove)).message).toContain("a run is using it")
      run.goOn()
      yield* run.ended
      expect((yield* worker.redis.command("KEYS", "*")).sort()).toEqual([`${STEM}:done`, `${STEM}:meta`])
      yield* remove
      expect(yield* worker.redis.command("KEYS", "*")).toEqual([])
    })
  )

  it.scopedLive("those of format 1 continue", () =>
    Effect.gen(function* () {
      const { forEach, journal, redis, write, writes } = yield* setUp()
      const commands = JSON.parse(readFileSync(join(root, "test/fixtures/redis-journal-v1/commands.json"), "utf8"))
      for (const command of commands) yield* redis.command(...command)
      const results = {}
      const code = async (item, { step }) => {
        results[item] = await step("a", () => write(`/${item}`))
      }
      const items = ["done", "done", "saved", "sent", "carried-out", "refused", "failed", "new"]
      const { ending, errors } = yield* wait(forEach(items, code, { journal, resendInDoubt: true }))
      expect([ending, errors]).toEqual([summary(5, 1, 2), { "carried-out": "InDoubtError" }])
      expect([results.saved, writes.toSorted()]).toEqual([{ id: 7 }, ["/failed", "/new", "/refused", "/sent"]])
    })
  )

  it.scopedLive("those of a later format are refused", () =>
    Effect.gen(function* () {
      const { batch, journal, redis, writes } = yield* setUp()
      yield* redis.command("HSET", `${STEM}:meta`, "format", "2")
      const { ending } = yield* wait(batch([1], { journal }))
      expect([ending._tag, ending.message, writes]).toEqual(["FileError", expect.stringContaining("format 2"), []])
    })
  )

  it.scopedLive("lie on one node of a cluster, after the client's keyPrefix", () =>
    Effect.gen(function* () {
      const nodes = yield* startCluster
      for (const node of nodes) yield* node.command("CONFIG", "SET", "appendonly", "yes")
      const client = createCluster({ rootNodes: [{ url: nodes[0].url }], keyPrefix: "shop:" })
      const { batch } = yield* openWorker(yield* startLedger())
      const journal = RedisJournal.make(optionsOf({ client, prefix: "eu" }))
      yield* wait(batch(range(20), { journal }))
      expect((yield* wait(batch(range(21), { journal }))).ending).toEqual(summary(1, 0, 20))
      const keys = yield* Effect.forEach(nodes, (node) => node.command("KEYS", "*"))
      expect(keys.flat().sort()).toEqual(["shop:eu:journal:{job}:done", "shop:eu:journal:{job}:meta"])
    })
  )

  it.scopedLive("need no more rights than the manual gives", () =>
    Effect.gen(function* () {
      const { primary } = yield* startPair
      yield* primary.command("CONFIG", "SET", "appendonly", "yes")
      const manual = readFileSync(join(root, "docs/scaling.md"), "utf8")
      const rights = /ACL SETUSER (worker [^`]*)/.exec(manual)[1].replaceAll(/[\\']/g, "").trim().split(/\s+/)
      yield* primary.command("ACL", "SETUSER", ...rights)
      const options = optionsOf({ url: `redis://worker:password@127.0.0.1:${primary.port}/1`, replicas: 1 })
      const { forEach, twoSteps } = yield* openWorker(yield* startLedger((path) => (path === "/2/b" ? 400 : 200)))
      const journal = RedisJournal.make(options)
      expect((yield* wait(forEach([1, 2], twoSteps, { journal }))).ending).toEqual(summary(1, 1, 0))
      expect((yield* wait(forEach([1, 2], twoSteps, { journal }))).ending).toEqual(summary(0, 1, 1))
      yield* RedisJournal.remove(options)
      const denied = (yield* primary.command("ACL", "LOG")).filter(({ object }) => object !== "client|setinfo")
      expect(denied).toEqual([])
    })
  )
})

describe.skipIf(!hasRedis)("a Redis that can lose records", () => {
  const withFlags = (...flags) => startDurableRedis({ flags })

  it.scopedLive.each([
    [startRedis(), [/appendonly/]],
    [withFlags("--maxmemory", "1gb", "--maxmemory-policy", "allkeys-lru"), [/noeviction/]],
    [Effect.map(startPair, ({ primary }) => primary), [/replicas option/]],
    [withFlags("--maxmemory", "1gb", "--maxmemory-policy", "volatile-lru"), []],
    [withFlags("--maxmemory-policy", "allkeys-lru"), []],
    [startRedis({ flags: ["--rename-command", "INFO", ""] }), []]
  ])("gets one warning, and any other none (%#)", ([server, warnings]) =>
    Effect.gen(function* () {
      const journal = RedisJournal.make(optionsOf({ url: (yield* server).url }))
      const { logging, logs, queue } = yield* scripted({})
      const run = RequestQueue.forEach([1], () => Effect.void, { journal }).pipe(
        Effect.provideService(RequestQueue.RequestQueue, queue),
        Effect.provide(logging)
      )
      expect([yield* run, yield* run]).toEqual([summary(1, 0, 0), summary(0, 0, 1)])
      expect(logs).toEqual(warnings.map((it) => expect.stringMatching(it)))
    })
  )
})

it.scopedLive.each([
  [{ name: "{job}" }, "name must be text without braces"],
  [{ name: undefined }, "name must be text"],
  [{ url: undefined }, "RedisJournal needs either a url or a client"],
  [{ url: undefined, client: { duplicate: () => {} } }, "client must come from createClient"],
  [{ lease: 0 }, "lease must be longer than zero"],
  [{ timeout: "soon" }, "timeout must be a duration"],
  [{ replicas: Infinity }, "replicas must be finite"],
  [{ replicas: -1 }, "replicas must be a whole number"],
  [{}, "output needs a journal in a file", { output: "rows.ndjson" }]
])("a bad option fails the run (%#)", ([options, message, more]) =>
  Effect.gen(function* () {
    const ledger = yield* startLedger()
    const { forEach, twoSteps } = yield* openWorker(ledger)
    const journal = RedisJournal.make(optionsOf({ url: ledger.url.replace("http", "redis"), ...options }))
    const { ending } = yield* wait(forEach([1], twoSteps, { journal, ...more }))
    expect([ending._tag, ending.message]).toEqual(["InvalidRequestError", expect.stringContaining(message)])
  })
)
