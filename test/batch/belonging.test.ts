/** Which requests belong to an item of `forEach`, and what differs between Effect and a `Client`. */
import { HttpClient } from "@effect/platform"
import { describe, expect, it } from "@effect/vitest"
import { Context, Effect, Fiber, Stream } from "effect"
import { Client, RequestQueue, Volley } from "effect-volley"
import * as Testing from "effect-volley/Testing"
import { AsyncResource } from "node:async_hooks"
import { readdirSync, readFileSync } from "node:fs"
import { join } from "node:path"
import { batchOn, range } from "../support/batch.js"
import { newJournal, post, request } from "../support/journal.js"
import { A, cached, numberedTokens, scripted, settle } from "../support/queue.js"
import { temporaryFolder } from "../support/system.js"

const REFUSAL = { status: 429, headers: { "retry-after-ms": "1" } }

const openClient = (script, options = {}) =>
  Effect.suspend(() => {
    const stack = Testing.makeStack(script)
    const client = Client.make({ cache: "none", stack: stack.layer, ...options })
    const opened = { client, sent: stack.sent, awaitSent: stack.awaitSent }
    return Effect.acquireRelease(Effect.succeed(opened), () => Effect.promise(client.close))
  })

const forEachOn = (queue, ...args) =>
  Effect.provideService(RequestQueue.forEach(...args), RequestQueue.RequestQueue, queue)

const promisedWays = [
  ["execute", (client) => client.execute(post("a"))],
  ["fetch", (client) => client.fetch(`${A}/a`, { method: "POST" })],
  ["pages", (client) => client.pages(post("a")).next()],
  ["download", (client, folder) => client.download(post("a"), join(folder, "file"))]
]

describe("a write through another queue is patient, and is not repeated", () => {
  /** `run` runs one item that writes and then fails. */
  const expectOneWrite = (sent, run) =>
    Effect.gen(function* () {
      const errors = []
      const options = { journal: yield* newJournal, onError: (error) => void errors.push(error._tag ?? error) }
      yield* Effect.repeatN(run(options), 1)
      expect([errors, sent.length]).toEqual([["late", "InDoubtError"], 2])
    })

  it.scopedLive.each(promisedWays)("from a Client's function, by %s", ([, write]) =>
    Effect.gen(function* () {
      const [own, other] = [yield* openClient({}), yield* openClient({ "*": [REFUSAL, {}] })]
      const folder = yield* temporaryFolder
      const job = () => write(other.client, folder).then(() => Promise.reject("late"))
      yield* expectOneWrite(other.sent, (options) => Effect.promise(() => own.client.forEach([1], job, options)))
    })
  )

  it.scopedLive.each(promisedWays)("from a promise inside an Effect, by %s", ([, write]) =>
    Effect.gen(function* () {
      const [own, other] = [yield* scripted({}), yield* openClient({ "*": [REFUSAL, {}] })]
      const folder = yield* temporaryFolder
      // As in an SDK, the write comes some turns after the call.
      const writing = Effect.promise(() => Effect.runPromise(settle).then(() => write(other.client, folder)))
      const job = () => Effect.all([settle, writing, Effect.fail("late")])
      yield* expectOneWrite(other.sent, (options) => forEachOn(own.queue, [1], job, options))
    })
  )

  it.scopedLive("from an Effect, by layerHttpClient", () =>
    Effect.gen(function* () {
      const { queue } = yield* scripted({})
      const stack = Testing.makeStack({ "*": [REFUSAL, {}] })
      const job = () => Effect.zipRight(HttpClient.post(`${A}/a`), Effect.fail("late"))
      const layer = Volley.layerHttpClient({ cache: "none", stack: stack.layer })
      yield* expectOneWrite(stack.sent, (options) => Effect.provide(forEachOn(queue, [1], job, options), layer))
    })
  )
})

it.scopedLive("outside an item, fetch hands a refusal over", () =>
  Effect.gen(function* () {
    const { client } = yield* openClient({ "*": REFUSAL })
    const statuses = []
    const onError = async () => statuses.push((await client.fetch(A, { method: "POST" })).status)
    yield* Effect.promise(() => client.forEach([1], () => Promise.reject("bad"), { onError }))
    expect(statuses).toEqual([429])
  })
)

it.scopedLive("the POST for a token puts no item in doubt", () =>
  Effect.gen(function* () {
    const login = yield* scripted({ "*": {} })
    const { authenticator } = numberedTokens((token) => Effect.as(login.queue.execute(post("token")), token))
    const { queue } = yield* scripted({ "*": [{ status: 404 }, {}] }, { authenticator })
    const options = { journal: yield* newJournal, onError: () => {} }
    const run = forEachOn(queue, [1], (id) => queue.execute(request(id)), options)
    expect([(yield* run).failed, login.sent.length, (yield* run).succeeded]).toEqual([1, 1, 1])
  })
)

it.scopedLive("a write in the context of a step that has ended is not sent", () =>
  Effect.gen(function* () {
    const { client, sent } = yield* openClient({ "*": {} })
    const errors = []
    // As some limiters do, it runs every job in the context of the first.
    let limiter
    const write = (id) => (limiter ??= new AsyncResource("limiter")).runInAsyncScope(() => client.execute(post(id)))
    const options = { journal: yield* newJournal, concurrency: 1, onError: (error) => errors.push(error.message) }
    yield* Effect.promise(() => client.forEach(range(2), (id, { step }) => step("write", () => write(id)), options))
    expect([sent.length, errors]).toEqual([1, [expect.stringContaining("AsyncResource.bind")]])
  })
)

it.scopedLive("a batch inside a step takes no row for the item around it", () =>
  Effect.gen(function* () {
    const { client } = yield* openClient({})
    const job = (_, { emit, step }) => step("children", () => client.forEach([1], emit, { onError: () => {} }))
    const options = { output: join(yield* temporaryFolder, "rows"), onError: () => {} }
    expect((yield* Effect.promise(() => client.forEach([1], job, options))).failed).toBe(1)
  })
)

it.scopedLive("a batch inside reconcile gets no answer from the cache", () =>
  Effect.gen(function* () {
    const script = { "/search": [cached("nothing"), cached("found")], "*": { status: 502 } }
    const { client, sent } = yield* openClient(script, { cache: "memory" })
    const reconcile = async () => {
      let found = false
      await client.batch(["search"], { request, onResponse: ({ value }) => (found = value === "found") })
      return found
    }
    const options = { journal: yield* newJournal, reconcile, onError: () => {} }
    const run = Effect.promise(() => client.forEach(["create"], (name) => client.execute(post(name)), options))
    yield* Effect.all([Effect.promise(reconcile), run, run])
    expect(sent.map(({ url }) => new URL(url).pathname)).toEqual(["/search", "/create", "/search"])
  })
)

describe("an Effect", () => {
  it.scopedLive("has its step saved only once a write that it has added has ended", () =>
    Effect.gen(function* () {
      const options = { journal: yield* newJournal }
      const runOn = (queue) =>
        forEachOn(queue, [1], (id, { step }) => step("write", Effect.asVoid(queue.add(post(id), {}))), options)
      const refusing = yield* scripted({ "*": { status: 429, headers: { "retry-after": "60" } } })
      const first = yield* Effect.fork(runOn(refusing.queue))
      yield* Effect.all([refusing.awaitSent(1), settle, Fiber.interrupt(first)])
      const { queue, sent } = yield* scripted({ "*": {} })
      expect([(yield* runOn(queue)).succeeded, sent.length]).toEqual([1, 1])
    })
  )

  it.scopedLive("does not take a step that gives a Request for done", () =>
    Effect.gen(function* () {
      const { queue } = yield* scripted({})
      const errors = []
      const job = (id, { step }) => step("write", Effect.succeed(post(id)))
      yield* forEachOn(queue, [1], job, { onError: (error) => errors.push(error.message) })
      expect(errors).toEqual([expect.stringContaining("is a Request")])
    })
  )

  it.scopedLive("waits for a step that it has forked", () =>
    Effect.gen(function* () {
      const { queue, sent } = yield* scripted({ "*": {} })
      yield* forEachOn(queue, [1], (id, { step }) => Effect.fork(step("write", queue.execute(post(id)))))
      expect(sent.length).toBe(1)
    })
  )

  it.scoped("is pipeable, has its caller's services, and gives onError its errors and its defects", () =>
    Effect.gen(function* () {
      const { queue } = yield* scripted({})
      const Tenant = Context.GenericTag("Tenant")
      const errors = []
      const job = (id) => (id === 1 ? Effect.flatMap(Tenant, Effect.fail) : Effect.die(new Error("a slip")))
      const running = Stream.make(1, 2).pipe(RequestQueue.forEach(job, { onError: (error) => errors.push(error) }))
      yield* Effect.provideService(Effect.provideService(running, Tenant, "acme"), RequestQueue.RequestQueue, queue)
      expect(errors).toMatchObject([
        "acme",
        { _tag: "InvalidRequestError", message: expect.stringContaining("a slip") }
      ])
    })
  )

  it.scoped.each([
    ["batch", (queue, items, use) => batchOn(queue, items, { request, onResponse: () => use })],
    ["forEach", (queue, items, use) => forEachOn(queue, items, () => use)]
  ])("keeps a Stream's scope open until %s is done with its items", ([, run]) =>
    Effect.gen(function* () {
      const { queue } = yield* scripted({ "*": {} })
      const events = []
      const note = (event) => Effect.sync(() => events.push(event))
      const items = Stream.unwrapScoped(Effect.acquireRelease(Effect.succeed(Stream.make(1, 2)), () => note("closed")))
      yield* run(queue, items, Effect.zipRight(settle, note("used")))
      expect(events).toEqual(["used", "used", "closed"])
    })
  )
})

describe("a Client", () => {
  it.scopedLive("does not take a step that gives an Effect for done", () =>
    Effect.gen(function* () {
      const { client } = yield* openClient({})
      const errors = []
      const job = (id, { step }) => step("write", () => RequestQueue.execute(post(id)))
      yield* Effect.promise(() => client.forEach([1], job, { onError: (error) => errors.push(error.message) }))
      expect(errors).toEqual([expect.stringContaining("a step gave an Effect")])
    })
  )

  it.scopedLive.each([
    ["a Request", (id) => post(id)],
    ["a generator", function* () {}],
    ["a generator", async function* () {}]
  ])("does not take an item for done whose function gives %s", ([kind, job]) =>
    Effect.gen(function* () {
      const { client } = yield* openClient({})
      const errors = []
      yield* Effect.promise(() => client.forEach([1], job, { onError: (error) => errors.push(error.message) }))
      expect(errors).toEqual([expect.stringContaining(`function gave ${kind}`)])
    })
  )

  it.scopedLive("aborts its function's signal when it stops", () =>
    Effect.gen(function* () {
      const { client } = yield* openClient({})
      const stop = new AbortController()
      let own
      const job = async (_, { signal, step }) => {
        own = signal
        const never = () => new Promise(() => {})
        // Nothing waits for the second step yet, and its end must not be an unhandled rejection.
        const steps = [step("a", never), step("b", never)]
        stop.abort("enough")
        for (const running of steps) await running
      }
      const reason = yield* Effect.promise(() => client.forEach([1], job, { signal: stop.signal }).catch((it) => it))
      yield* settle
      expect([reason, own.aborted]).toEqual(["enough", true])
    })
  )

  it.scopedLive("has saved the rows and let go of the journal by the time that it is closed", () =>
    Effect.gen(function* () {
      const { awaitSent, client } = yield* openClient({ "*": { hold: Effect.never } })
      const folder = yield* temporaryFolder
      const files = { journal: join(folder, "journal"), output: join(folder, "rows"), concurrency: 1 }
      const job = (id, { emit }) => (id === 0 ? emit(id) : client.execute(request(id)))
      const ended = client.forEach(range(2), job, files).catch((error) => error._tag)
      yield* Effect.zipRight(awaitSent(1), Effect.promise(client.close))
      expect([readdirSync(folder), readFileSync(files.output, "utf8")]).toEqual([["journal", "rows"], "0\n"])
      expect(yield* Effect.promise(() => ended)).toBe("CancelledError")
    })
  )

  it.scopedLive("that is closed lets a batch finish inside a step that has written", () =>
    Effect.gen(function* () {
      const mayAnswer = yield* Effect.makeLatch()
      const script = { "/a": { hold: mayAnswer.await }, "*": {} }
      const { awaitSent, client, sent } = yield* openClient(script, { shutdownGrace: "1 hour" })
      const inner = () => client.forEach(["a", "b"], (name) => client.execute(post(name)), { concurrency: 1 })
      const ended = client.forEach([1], (_, { step }) => step("rows", inner)).catch((error) => error._tag)
      yield* awaitSent(1)
      const closed = client.close()
      yield* Effect.all([Effect.repeatN(settle, 5), mayAnswer.open, Effect.promise(() => closed)])
      expect([yield* Effect.promise(() => ended), sent.length]).toEqual(["CancelledError", 2])
    })
  )

  it.scopedLive("does not run an error that a callback gives back", () =>
    Effect.gen(function* () {
      const { client } = yield* openClient({ "/0": { status: 404 }, "*": {} })
      const summary = yield* Effect.promise(() => client.batch(range(3), { request, onError: (error) => error }))
      expect(summary).toEqual({ succeeded: 2, failed: 1, skipped: 0 })
    })
  )

  it.scopedLive("takes options that are inherited, and calls them as methods", () =>
    Effect.gen(function* () {
      const { client } = yield* openClient({ "*": {} })
      class Job {
        #saved = []
        request = request
        onResponse(_, id) {
          this.#saved.push(id)
        }
        saved() {
          return this.#saved
        }
      }
      const job = new Job()
      yield* Effect.promise(() => client.batch(range(2), job))
      expect(job.saved()).toEqual([0, 1])
    })
  )

  it.scopedLive("that is closed from a callback still handles the writes that were answered", () =>
    Effect.gen(function* () {
      const { client, sent } = yield* openClient({ "*": {} }, { shutdownGrace: 200 })
      const handled = []
      const onResponse = (_, id) => (handled.push(id) === 1 ? client.close() : undefined)
      const options = { request: post, onResponse }
      const error = yield* Effect.promise(() => client.batch(range(10), options).catch((it) => it))
      expect([error._tag, handled.length, sent.length > 1]).toEqual(["CancelledError", sent.length, true])
    })
  )
})
