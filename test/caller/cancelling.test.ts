import { describe, expect, it } from "@effect/vitest"
import { Data, Effect, Exit, Fiber, TestClock } from "effect"
import { Cache, Parser, Request } from "effect-volley"
import { setFlagsFromString } from "node:v8"
import { runInNewContext } from "node:vm"
import { pour, serve } from "../support/origin.js"
import { A, atOnce, cached, failureOf, get, openQueue, scripted, settle, start, times } from "../support/queue.js"
import { eventually, runScript, temporaryFolder } from "../support/system.js"

const never = { hold: Effect.never }

describe("cancel", () => {
  it.scoped.each(["tag", "filter", "closing"])("by %s ends callers wherever they are, once each", (how) =>
    Effect.gen(function* () {
      const script = { "/pausing": { status: 503 }, "/parsing": {}, "*": never }
      const { close, paths, queue, sent } = yield* scripted(script, { concurrency: 1 })
      const tag = "screen"
      const parsing = Request.make(
        `${A}/parsing`,
        Parser.mapEffect(Parser.text, () => Effect.never),
        { tag }
      )
      const requests = [parsing, ...["/pausing", "/flying", "/flying", "/queued"].map((path) => get(path, { tag }))]
      const heard = []
      const fibers = []
      for (const request of requests) {
        fibers.push(yield* start(queue.execute(request)))
        yield* queue.add(request, { onResponse: () => heard.push("response"), onError: (it) => heard.push(it._tag) })
      }
      const before = paths()
      if (how === "closing") yield* close
      else expect(yield* how === "tag" ? queue.cancel(tag) : queue.cancelWhere((it) => it.tag === tag)).toBe(10)
      for (const fiber of fibers) expect((yield* failureOf(fiber))._tag).toBe("CancelledError")
      yield* queue.awaitIdle
      yield* TestClock.adjust("1 minute")
      expect(heard).toEqual(times(5, () => "CancelledError"))
      expect(paths()).toEqual(before)
      expect(sent.at(-1)).toMatchObject({ url: `${A}/flying`, aborted: true })
    })
  )

  it.scoped("matches tags by Equal, and leaves the rest", () =>
    Effect.gen(function* () {
      const { queue } = yield* scripted({ "*": never })
      for (const tag of [Data.struct({ id: 1 }), Data.struct({ id: 2 }), { id: 1 }, 0, null, undefined]) {
        yield* start(queue.execute(get("/x", { tag })))
      }
      const counts = yield* Effect.forEach([Data.struct({ id: 1 }), { id: 1 }, 0, 0, null, undefined], queue.cancel)
      expect(counts).toEqual([1, 0, 1, 0, 1, 0])
      expect(yield* queue.cancelWhere(() => true)).toBe(3)
    })
  )

  it.scopedLive("closes the socket when the last caller has left", () =>
    Effect.gen(function* () {
      const origin = yield* serve(() => {})
      const { queue } = yield* openQueue()
      const fibers = yield* Effect.all(times(3, () => start(queue.execute(get(origin.url)))))
      yield* origin.awaitHits(1)
      const exits = yield* Effect.forEach(fibers, Fiber.interrupt)
      yield* origin.awaitClosed(0)
      expect(exits.every(Exit.isInterrupted)).toBe(true)
      expect(origin.hits).toHaveLength(1)
    })
  )

  it.scopedLive("frees the only dispatcher from an endless response", () =>
    Effect.gen(function* () {
      const origin = yield* serve(({ path }, response) =>
        path === "/endless" ? response.write("x") : response.end("ok")
      )
      const { queue } = yield* openQueue({ concurrency: 1 })
      yield* start(queue.execute(get(`${origin.url}/endless`, { tag: "endless" })))
      yield* origin.awaitHits(1)
      yield* queue.cancel("endless")
      expect(yield* queue.execute(get(`${origin.url}/next`))).toBe("ok")
    })
  )

  it.scoped("2,000 tagged requests that succeed, fail or are cancelled leave nothing behind", () =>
    Effect.gen(function* () {
      const { queue } = yield* scripted({ "/0/*": cached("ok"), "/1/*": { status: 404 }, "/2/*": never })
      const watched = []
      const run = (index) => {
        const tag = { index }
        const request = get(`/${index % 3}/${index}`, { tag })
        const listeners = { onResponse: () => tag, onError: () => tag }
        watched.push(new WeakRef(tag))
        return index % 2 === 0 ? queue.add(request, listeners) : Effect.forkDaemon(Effect.exit(queue.execute(request)))
      }
      for (let index = 0; index < 2000; index++) yield* Effect.asVoid(run(index))
      yield* settle
      yield* queue.cancelWhere(({ tag }) => tag.index % 3 === 2)
      yield* queue.awaitIdle
      yield* settle
      expect(yield* queue.cancelWhere(() => true)).toBe(0)
      setFlagsFromString("--expose-gc")
      // V8's background compiler may hold on to a closure for a moment. A failed try must not hold its tag.
      yield* eventually(() => {
        runInNewContext("gc")()
        expect(watched.flatMap((tag) => tag.deref()?.index ?? [])).toEqual([])
      })
    })
  )
})

it.scoped("callers interrupted at every yield point cost no dispatcher", () =>
  Effect.gen(function* () {
    const script = { "/held/*": never, "*": () => Effect.as(Effect.yieldNow(), cached("ok")) }
    const { awaitSent, paths, queue } = yield* scripted(script, { concurrency: 2 })
    const endings = new Set()
    // Effect itself makes no progress below 10 operations between yields.
    for (let operations = 10; operations < 30; operations++) {
      for (let yields = 0; yields < 15; yields++) {
        const call = queue.execute(get(`/${operations}/${yields}`))
        const fiber = yield* Effect.fork(Effect.withMaxOpsBeforeYield(call, operations))
        for (let step = 0; step < yields; step++) yield* Effect.yieldNow()
        endings.add((yield* Fiber.interrupt(fiber))._tag)
      }
    }
    expect([...endings]).toEqual(["Failure", "Success"])
    yield* queue.awaitIdle
    const before = paths().length
    yield* start(atOnce([queue.execute(get("/held/1")), queue.execute(get("/held/2"))]))
    yield* awaitSent(before + 2)
    expect(paths().slice(before)).toEqual(["/held/1", "/held/2"])
  })
)

describe("closing", () => {
  const stale = cached("old", "max-age=0, stale-while-revalidate=60")

  it.scoped("lets a refresh and its cache write finish", () =>
    Effect.gen(function* () {
      const cache = Cache.layerDisk({ directory: yield* temporaryFolder })
      const first = yield* scripted({ "/x": [stale, { delay: 1000, ...cached("new") }] }, { cache })
      yield* Effect.repeatN(first.queue.execute(get("/x")), 1)
      yield* first.awaitSent(2)
      const closing = yield* start(first.close)
      yield* TestClock.adjust(1000)
      yield* Fiber.join(closing)
      const second = yield* scripted({}, { cache })
      expect(yield* second.queue.execute(get("/x"))).toBe("new")
    })
  )

  it.scoped("gives a refresh up after shutdownGrace", () =>
    Effect.gen(function* () {
      const { awaitSent, close, queue, sent } = yield* scripted({ "/x": [stale, never] }, { shutdownGrace: 9000 })
      yield* Effect.repeatN(queue.execute(get("/x")), 1)
      yield* awaitSent(2)
      const closing = yield* start(close)
      yield* TestClock.adjust(8999)
      expect(sent[1].aborted).toBe(false)
      yield* TestClock.adjust(1)
      yield* Fiber.join(closing)
      expect(sent[1].aborted).toBe(true)
    })
  )

  it.scoped("fails later requests, cached ones too", () =>
    Effect.gen(function* () {
      const { close, queue } = yield* scripted({ "/x": cached("ok") })
      yield* queue.execute(get("/x"))
      yield* close
      expect((yield* Effect.flip(queue.execute(get("/x")))).message).toContain("scope has closed")
    })
  )

  it.scopedLive("is not needed for the process to end", () =>
    Effect.gen(function* () {
      const origin = yield* serve(({ path }, response) => (path === "/big" ? pour(response) : response.end("ok")))
      const { code, stdout } = yield* runScript(`
        import { Effect, ManagedRuntime } from "effect"
        import { Request, RequestQueue, RetryPolicy, Volley } from "effect-volley"
        const retry = RetryPolicy.make({ timeout: "1 hour", deadline: "2 hours" })
        const runtime = ManagedRuntime.make(Volley.layer({ retry, maxBodyBytes: 10, perOrigin: { rate: 100 } }))
        const ends = { onSuccess: (text) => text, onFailure: (error) => error._tag }
        const run = (path) => runtime.runPromise(Effect.match(RequestQueue.execute(Request.text("${origin.url}" + path)), ends))
        console.log(await run("/"), await run("/big"))`)
      expect({ code, stdout }).toEqual({ code: 0, stdout: "ok LimitError\n" })
    })
  )
})
