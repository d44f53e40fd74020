/** A Redis that fails under a journal, and a connection that loses or delays what it carries. */
import { describe, expect, it } from "@effect/vitest"
import { Effect } from "effect"
import * as RedisJournal from "effect-volley/RedisJournal"
import { once } from "node:events"
import { connect, createServer } from "node:net"
import { range } from "../support/batch.js"
import { latch, openWorker, startLedger, summary, writesOf } from "../support/ledger.js"
import { freePort, listen, serve } from "../support/origin.js"
import { hasRedis, startDurableRedis, startPair } from "../support/redis.js"

const STEM = "volley:journal:{job}"

const journalAt = ({ url }, options = {}) => RedisJournal.make({ url, name: "job", timeout: "1 minute", ...options })
const wait = (promise) => Effect.promise(() => promise)
const run = Effect.runPromise

const fileError = (text) => expect.objectContaining({ _tag: "FileError", message: expect.stringMatching(text) })

/** A proxy for Redis. The first command that has `word` as an argument goes to `onMatch`, and not to the server. */
const intercept = (redis, word, onMatch) =>
  Effect.gen(function* () {
    let hasMatched = false
    const proxy = createServer((client) => {
      const server = connect(redis.port, "127.0.0.1").on("error", () => {})
      server.pipe(client.on("error", () => {}))
      client.on("data", (command) => {
        const isMatch = !hasMatched && command.includes(`\r\n${word}\r\n`)
        hasMatched ||= isMatch
        if (isMatch) onMatch({ command, client, server })
        else server.write(command)
      })
    })
    const { port } = yield* listen(proxy)
    return { url: `redis://127.0.0.1:${port}`, hasMatched: () => hasMatched }
  })

/** Has Redis carry out a command, and gives the reply, which the client does not get. */
const takeReply = async ({ client, command, server }) => {
  server.unpipe(client)
  server.write(command)
  const [reply] = await once(server.resume(), "data")
  // The reply to a heartbeat must wait its turn, and not be dropped.
  server.pause()
  return reply
}

describe.skipIf(!hasRedis)("a run fails, sends no more and loses nothing, when Redis", () => {
  const config = (name, value) => (redis) => redis.command("CONFIG", "SET", name, value)
  const rights = (change) => (redis) => redis.command("ACL", "SETUSER", "default", change)
  const signal = (name) => (redis) => Effect.sync(() => redis.child.kill(name))

  it.scopedLive.each([
    ["is full", config("maxmemory", "1"), config("maxmemory", "0"), /OOM/, "1 hour"],
    ["denies a command", rights("-hset"), rights("+hset"), /denied access.*~volley:journal:\*/, "1 hour"],
    ["stops answering", signal("SIGSTOP"), signal("SIGCONT"), /no reply within/, "2 seconds"]
  ])("%s", ([, fail, mend, message, timeout]) =>
    Effect.gen(function* () {
      const redis = yield* startDurableRedis()
      const ledger = yield* startLedger((_, number) => number === 3 && run(Effect.asVoid(fail(redis))))
      const { forEach, reconciled, twoSteps } = yield* openWorker(ledger)
      const journal = journalAt(redis, { timeout, lease: "2 seconds" })
      const { ending, errors } = yield* wait(forEach(range(5), twoSteps, { journal, concurrency: 1 }))
      expect([ending, errors, ledger.writes.length]).toEqual([fileError(message), {}, 3])
      yield* mend(redis)
      yield* wait(forEach(range(5), reconciled, { journal: journalAt(redis) }))
      expect(ledger.writes.toSorted()).toEqual(writesOf(range(5)))
    })
  )

  it.scopedLive("cannot be reached, refuses the password, or lacks the replicas", () =>
    Effect.gen(function* () {
      const redis = yield* startDurableRedis({ password: "right" })
      const ledger = yield* startLedger()
      const { batch } = yield* openWorker(ledger)
      const endingOf = (url, options) =>
        Effect.map(wait(batch([1], { journal: journalAt({ url }, options) })), ({ ending }) => ending)

      const nowhere = `redis://127.0.0.1:${yield* freePort}`
      expect(yield* endingOf(nowhere, { timeout: 500 })).toEqual(fileError(/ECONNREFUSED/))
      const refused = yield* endingOf(redis.url.replace("right", "secret"), { timeout: "1 hour" })
      expect([refused, refused.message.includes("secret")]).toEqual([fileError(/WRONGPASS/), false])
      expect(yield* endingOf(redis.url, { replicas: 1, timeout: 1000 })).toEqual(fileError(/only 0 of 1 replicas/))
      expect(ledger.writes).toEqual([])
    })
  )

  it.scopedLive("is full, and it still gives up its lease", () =>
    Effect.gen(function* () {
      const redis = yield* startDurableRedis()
      const ledger = yield* startLedger(
        (_, number) => number === 9 && run(Effect.asVoid(config("maxmemory", "1")(redis)))
      )
      const { forEach, twoSteps } = yield* openWorker(ledger)
      const { ending } = yield* wait(forEach(range(50), twoSteps, { journal: journalAt(redis), concurrency: 8 }))
      expect([ending, yield* redis.command("HLEN", `${STEM}:runs`)]).toEqual([fileError(/OOM/), 0])
    })
  )

  it.scopedLive("cannot record that the last item is done", () =>
    Effect.gen(function* () {
      const redis = yield* startDurableRedis()
      yield* rights("-sadd")(redis)
      const { batch } = yield* openWorker(yield* startLedger())
      expect((yield* wait(batch([1], { journal: journalAt(redis) }))).ending).toEqual(fileError(/denied access/))
    })
  )

  it.scopedLive.each([
    ["has been emptied", ["FLUSHALL"]],
    ["has gone back to an earlier state", ["RENAME", "earlier", `${STEM}:runs`]]
  ])("%s", ([, command]) =>
    Effect.gen(function* () {
      const redis = yield* startDurableRedis()
      const commands = [["COPY", `${STEM}:runs`, "earlier"], command]
      const ledger = yield* startLedger(
        (_, number) => number <= 2 && run(Effect.asVoid(redis.command(...commands[number - 1])))
      )
      const { forEach, twoSteps } = yield* openWorker(ledger)
      const { ending } = yield* wait(forEach(range(5), twoSteps, { journal: journalAt(redis), concurrency: 1 }))
      expect([ending, ledger.writes.length]).toEqual([fileError(/has lost records/), 2])
    })
  )
})

describe.skipIf(!hasRedis)("on a bad connection", () => {
  it.scopedLive("a renewal that has failed does not fail the run later", () =>
    Effect.gen(function* () {
      const redis = yield* startDurableRedis()
      const refused = latch()
      const proxy = yield* intercept(redis, "renew", ({ client }) => {
        client.write("-NOPERM not just now\r\n")
        refused.open()
      })
      const { forEach, twoSteps } = yield* openWorker(yield* startLedger())
      const job = (...args) => refused.opened.then(() => twoSteps(...args))
      const { ending } = yield* wait(forEach([1], job, { journal: journalAt(proxy, { lease: "2 seconds" }) }))
      expect(ending).toEqual(summary(1, 0, 0))
    })
  )

  it.scopedLive("a run that is stopped does not wait for Redis beyond its grace", () =>
    Effect.gen(function* () {
      const proxy = yield* intercept(yield* startDurableRedis(), "close", () => {})
      const { forEach } = yield* openWorker(yield* startLedger(), { shutdownGrace: 100 })
      const stop = new AbortController()
      const options = { journal: journalAt(proxy, { timeout: "1 hour" }), signal: stop.signal }
      expect((yield* wait(forEach([1], () => stop.abort("enough"), options))).ending).toBe("enough")
    })
  )

  it.scopedLive.each(["claim", "record", "finish"])("a %s whose reply is lost is repeated", (word) =>
    Effect.gen(function* () {
      const redis = yield* startDurableRedis()
      const ledger = yield* startLedger()
      const { forEach, twoSteps } = yield* openWorker(ledger)
      // This loads the scripts, so that the reply that is lost is not a request for one.
      yield* wait(forEach([], twoSteps, { journal: journalAt(redis) }))
      const proxy = yield* intercept(redis, word, (match) => takeReply(match).then(() => match.client.destroy()))
      const { ending } = yield* wait(forEach(range(5), twoSteps, { journal: journalAt(proxy, { lease: "1 hour" }) }))
      expect([proxy.hasMatched(), ending]).toEqual([true, summary(5, 0, 0)])
      expect(ledger.writes.toSorted()).toEqual(writesOf(range(5)))
    })
  )

  it.scopedLive("a write does not leave on a reply that is older than the lease", () =>
    Effect.gen(function* () {
      const redis = yield* startDurableRedis()
      const ledger = yield* startLedger()
      const { forEach, reconciled } = yield* openWorker(ledger)
      const proxy = yield* intercept(redis, "record", async (match) => {
        const reply = await takeReply(match)
        await forEach([1], reconciled, { journal: journalAt(redis) })
        match.client.write(reply)
        match.server.pipe(match.client)
      })
      const { ending } = yield* wait(forEach([1], reconciled, { journal: journalAt(proxy, { lease: 500 }) }))
      expect([ending, ledger.writes]).toEqual([summary(0, 0, 1), writesOf([1])])
    })
  )

  it.scopedLive("a late note that a write was refused does not erase the record of the next", () =>
    Effect.gen(function* () {
      const redis = yield* startDurableRedis()
      const delayed = latch()
      const proxy = yield* intercept(redis, "N", (match) => {
        match.client.destroy()
        delayed.open(match)
      })
      const origin = yield* serve(async ({ number }, response) => {
        if (number === 1) return response.writeHead(429, { "retry-after-ms": "200" }).end()
        await takeReply(await delayed.opened)
        response.writeHead(500).end()
      })
      const { batch } = yield* openWorker(origin)
      yield* wait(batch([1], { journal: journalAt(proxy) }))
      expect((yield* wait(batch([1], { journal: journalAt(redis) }))).errors).toEqual({ 1: "InDoubtError" })
    })
  )

  it.scopedLive("a record that is gone by the time the replicas answer is made again", () =>
    Effect.gen(function* () {
      const { primary } = yield* startPair
      yield* primary.command("CONFIG", "SET", "appendonly", "yes")
      const proxy = yield* intercept(primary, "S", async (match) => {
        await run(primary.command("COPY", `${STEM}:runs`, "earlier"))
        const reply = await takeReply(match)
        await run(primary.command("RENAME", "earlier", `${STEM}:runs`))
        await run(primary.command("DEL", `${STEM}:steps`))
        match.client.write(reply)
        match.server.pipe(match.client)
      })
      let recorded
      const ledger = yield* startLedger(async () => {
        recorded = await run(primary.command("HVALS", `${STEM}:steps`))
      })
      const { batch } = yield* openWorker(ledger)
      const { ending } = yield* wait(batch([1], { journal: journalAt(proxy, { replicas: 1 }) }))
      expect([ending, recorded]).toEqual([summary(1, 0, 0), expect.arrayContaining(["S"])])
    })
  )
})
