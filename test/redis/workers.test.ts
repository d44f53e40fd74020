/** Real workers on one journal, while they or Redis are killed or frozen. The API's ledger has each write once. */
import { describe, expect, it } from "@effect/vitest"
import { Effect } from "effect"
import * as RedisJournal from "effect-volley/RedisJournal"
import { randomInt } from "node:crypto"
import { setTimeout } from "node:timers/promises"
import { range } from "../support/batch.js"
import { latch, openWorker, startLedger, writesOf } from "../support/ledger.js"
import { follow, hasRedis, startDurableRedis, startSentinel } from "../support/redis.js"
import { eventually, launch, launchScript, temporaryFolder } from "../support/system.js"

const ITEMS = 150

const wait = (promise) => Effect.promise(() => promise)

/** `where` is the source of the options that say where Redis is. It has no `reconcile`, so no timing excuses a double. */
const launchWorker = (ledger, where) =>
  launchScript(`
    import { Client, Request } from "effect-volley"
    import * as RedisJournal from "effect-volley/RedisJournal"
    import { createSentinel } from "redis"
    const client = Client.make({ baseUrl: "${ledger.url}", cache: "none" })
    const journal = RedisJournal.make({ name: "job", lease: "1 second", timeout: "1 minute", ${where} })
    const write = (path) => client.execute(Request.json(path, { method: "POST" }))
    const code = async (item, { step }) => {
      for (const name of ["a", "b"]) await step(name, () => write("/" + item + "/" + name))
    }
    const onError = (error) => error._tag === "InDoubtError" || console.error(error.message)
    await client.forEach(Array(${ITEMS}).keys(), code, { journal, concurrency: 4, onError })`)

const launchWorkers = (count, ledger, where) => Effect.forEach(range(count), () => launchWorker(ledger, where))

/** A worker that has lost an item says so once, and that is all that any may print. */
const stderr = expect.stringMatching(/^(.*level=WARN.*Another run has taken an item over.*\n)?$/)

const expectCleanEnd = ({ ended }) => Effect.map(ended, (it) => expect(it).toEqual({ code: 0, stdout: "", stderr }))

/** One more run, with `reconcile`, finds nothing left to do but the items in doubt. */
const expectEachWriteOnce = (ledger, { url }, options = {}) =>
  Effect.gen(function* () {
    const { find, forEach, write } = yield* openWorker(ledger)
    const inDoubt = new Set()
    const code = async (item, { step }) => {
      for (const name of ["a", "b"]) {
        const path = `/${item}/${name}`
        await step(name, () => write(path), { reconcile: () => inDoubt.add(item) && find(path) })
      }
    }
    const journal = RedisJournal.make({ url, name: "job", timeout: "1 minute", ...options })
    const { ending } = yield* wait(forEach(range(ITEMS), code, { journal }))
    expect(ending).toEqual({ succeeded: inDoubt.size, failed: 0, skipped: ITEMS - inDoubt.size })
    expect(ledger.writes.toSorted()).toEqual(writesOf(range(ITEMS)))
  })

/** A ledger that takes a few milliseconds, and says when it has had a random number of writes. */
const startSlowLedger = Effect.gen(function* () {
  const [midway, count] = [latch(), randomInt(20, 100)]
  const ledger = yield* startLedger(async (_, number) => {
    if (number === count) midway.open()
    await setTimeout(randomInt(10))
  })
  return { ledger, midway: wait(midway.opened) }
})

describe.skipIf(!hasRedis)("workers", () => {
  it.scopedLive(
    "take over from one that is killed and one that is frozen, which sends nothing twice when it wakes",
    () =>
      Effect.gen(function* () {
        const redis = yield* startDurableRedis()
        const where = `url: "${redis.url}"`
        let onWrite = () => {}
        const ledger = yield* startLedger(() => onWrite())

        /** Starts a worker, and gives it the signal a moment after one of its writes. */
        const interrupted = (signal) =>
          Effect.gen(function* () {
            const worker = yield* launchWorker(ledger, where)
            const [due, count] = [latch(), ledger.writes.length + randomInt(10, 60)]
            onWrite = () => {
              if (ledger.writes.length === count)
                due.open(setTimeout(randomInt(5)).then(() => worker.child.kill(signal)))
              return setTimeout(randomInt(10))
            }
            yield* wait(due.opened)
            return worker
          })

        yield* interrupted("SIGKILL")
        const frozen = yield* interrupted("SIGSTOP")
        yield* Effect.forEach(yield* launchWorkers(2, ledger, where), expectCleanEnd)
        frozen.child.kill("SIGCONT")
        yield* expectCleanEnd(frozen)
        yield* expectEachWriteOnce(ledger, redis)
      })
  )

  it.scopedLive("go on when Redis is killed and started again", () =>
    Effect.gen(function* () {
      const flags = ["--dir", yield* temporaryFolder]
      const redis = yield* startDurableRedis({ flags })
      const { ledger, midway } = yield* startSlowLedger
      const workers = yield* launchWorkers(2, ledger, `url: "${redis.url}"`)
      yield* midway
      yield* redis.stop
      yield* startDurableRedis({ flags, port: redis.port })
      yield* Effect.forEach(workers, expectCleanEnd)
      yield* expectEachWriteOnce(ledger, redis)
    })
  )

  it.scopedLive("go on after a Sentinel failover to a replica that had fallen behind", () =>
    Effect.gen(function* () {
      const start = () => startDurableRedis({ flags: ["--repl-diskless-sync-delay", "0"] })
      const [primary, replica, spare] = yield* Effect.forEach(range(3), start)
      yield* follow(replica, primary)
      const sentinel = yield* startSentinel(primary)
      const { ledger, midway } = yield* startSlowLedger
      const sentinelRootNodes = [{ host: "127.0.0.1", port: sentinel.port }]
      const where = `replicas: 1, client: createSentinel(${JSON.stringify({ name: "main", sentinelRootNodes })})`
      const workers = yield* launchWorkers(2, ledger, where)
      yield* midway

      // From here the replica cannot reach the primary, which goes on taking records until it is killed.
      yield* replica.command("CONFIG", "SET", "masterauth", "wrong")
      yield* primary.command("CLIENT", "KILL", "TYPE", "replica")
      yield* eventually(sentinel.command("SENTINEL", "FAILOVER", "main"))
      const address = sentinel.command("SENTINEL", "GET-MASTER-ADDR-BY-NAME", "main")
      yield* eventually(Effect.map(address, ([, port]) => expect(Number(port)).toBe(replica.port)))
      yield* primary.stop
      yield* follow(spare, replica)

      yield* Effect.forEach(workers, expectCleanEnd)
      yield* expectEachWriteOnce(ledger, replica, { replicas: 1 })
    })
  )

  it.scopedLive("of BullMQ finish the jobs of one that is killed, in the example", () =>
    Effect.gen(function* () {
      const { child, ended } = yield* launch(process.execPath, ["examples/bullmq.js"])
      // SIGKILL would leave its Redis running.
      yield* Effect.addFinalizer(() =>
        Effect.andThen(
          Effect.sync(() => child.kill()),
          ended
        )
      )
      const story = /^Killed.*30 jobs are complete.*handed [1-9].*60 records, of which 0 are doubles/s
      expect(yield* ended).toEqual({ code: 0, stdout: expect.stringMatching(story), stderr })
    })
  )
})
