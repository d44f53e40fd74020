import { describe, expect, it } from "@effect/vitest"
import { Effect, Fiber, Option, Redacted } from "effect"
import { RetryPolicy } from "effect-volley"
import { join } from "node:path"
import { echoPath, range } from "../support/batch.js"
import { runners } from "../support/forEach.js"
import { newJournal, post, request } from "../support/journal.js"
import { cached, settle, start } from "../support/queue.js"
import { temporaryFolder } from "../support/system.js"

const oneTry = { retry: RetryPolicy.none }

/** A step's code, which sends one request. */
const sending = (send, request) =>
  function* () {
    return yield send(request)
  }

const giving = (value) =>
  // eslint-disable-next-line require-yield
  function* () {
    return value
  }

class Sealed {
  #id = 1
  get id() {
    return this.#id
  }
}

/** Creates an issue, and then a comment whose path holds the first step's result. */
const migration = (reconcile = undefined) =>
  function* (id, { send, step }) {
    const issue = yield step("issue", sending(send, post(`issue-${id}`)), reconcile && reconcile(send))
    yield step("comment", sending(send, post(`comment${issue}`)))
  }

describe.each(runners)("through %s", (_, run) => {
  describe("items", () => {
    it.scopedLive("fail alone, and a later run does only the steps that are missing", () =>
      Effect.gen(function* () {
        const journal = yield* newJournal
        const first = yield* run(
          range(3),
          migration(),
          { journal },
          { "/comment/issue-1": { status: 422 }, "*": echoPath }
        )
        expect(first.ending).toEqual({ succeeded: 2, failed: 1, skipped: 0 })
        expect(first.errors).toMatchObject([{ _tag: "ClientError" }])
        const second = yield* run(range(3), migration(), { journal })
        expect([second.ending, second.sent]).toEqual([{ succeeded: 1, failed: 0, skipped: 2 }, ["/comment/issue-1"]])
      })
    )

    it.scopedLive.each([
      [undefined, 64],
      [3, 3]
    ])("with a concurrency of %s run so many at once", ([concurrency, most]) =>
      Effect.gen(function* () {
        const isFull = yield* Effect.makeLatch()
        const counts = { running: 0, most: 0 }
        function* job(_, { wait }) {
          counts.running++
          counts.most = Math.max(counts.most, counts.running)
          if (counts.running === most) isFull.unsafeOpen()
          yield wait(Effect.zipRight(isFull.await, settle))
          counts.running--
        }
        expect([(yield* run(range(200), job, { concurrency })).ending.succeeded, counts.most]).toEqual([200, most])
      })
    )

    it.scopedLive("keep their order one at a time, and a write that is refused is sent again", () =>
      Effect.gen(function* () {
        const script = { "/1": [{ status: 429, headers: { "retry-after-ms": "1" } }, {}], "*": {} }
        const job = (id, { send }) => sending(send, post(id))()
        expect((yield* run(range(3), job, { concurrency: 1 }, script)).sent).toEqual(["/0", "/1", "/1", "/2"])
      })
    )

    it.scopedLive("stop the run when too many fail in a row", () =>
      Effect.gen(function* () {
        const job = (id, { send }) => sending(send, request(id))()
        const script = { "/2": {}, "*": { status: 401 } }
        const { ending, sent } = yield* run(range(50), job, { concurrency: 1, maxConsecutiveFailures: 3 }, script)
        expect([ending._tag, ending.message, sent.length]).toEqual([
          "CancelledError",
          expect.stringContaining("401"),
          6
        ])
      })
    )

    it.scopedLive("that failed here and there are no row to a later run", () =>
      Effect.gen(function* () {
        const options = { journal: yield* newJournal, concurrency: 1, maxConsecutiveFailures: 2 }
        const job = (id, { send }) => sending(send, request(id % 2))()
        const script = { "/0": { status: 404 }, "*": {} }
        yield* run(range(6), job, options, script)
        expect((yield* run(range(8), job, options, script)).ending).toEqual({ succeeded: 1, failed: 4, skipped: 3 })
      })
    )

    it.scopedLive("that a crash left in doubt are no row either, unless their reconcile fails", () =>
      Effect.gen(function* () {
        const journal = yield* newJournal
        yield* run(range(3), migration(), { journal }, { "*": { status: 502 } }, oneTry)
        const options = { journal, concurrency: 1, maxConsecutiveFailures: 2 }
        expect((yield* run(range(5), migration(), options)).ending).toEqual({ succeeded: 2, failed: 3, skipped: 0 })

        const asking = migration((send) => sending(send, request("search")))
        expect((yield* run(range(5), asking, options, { "*": { status: 403 } })).ending._tag).toBe("CancelledError")
      })
    )

    it.scopedLive.each([
      [{ concurrency: 0 }, "concurrency must be"],
      [{ output: "" }, "output must be the path of a file"],
      [{ output: "one", journal: "one" }, "must be two files"],
      [{ key: "id" }, "key must be a function"]
    ])("are not run with a bad option (%#)", ([options, words]) =>
      Effect.map(run([1], migration(), options), ({ ending, sent }) =>
        expect([ending._tag, ending.message, sent]).toEqual(["InvalidRequestError", expect.stringContaining(words), []])
      )
    )
  })

  describe("a step", () => {
    it.scopedLive("gives the first run the same value as a later one", () =>
      Effect.gen(function* () {
        const journal = yield* newJournal
        const seen = []
        const jobOf = (results) =>
          function* (_, { all, step }) {
            seen.push(yield all(results.map((result, index) => step(`step ${index}`, giving(result)))))
            throw new Error("not yet")
          }
        yield* run([1], jobOf([{ at: new Date(0), gone: undefined }, undefined, null, "é"]), { journal })
        yield* run([1], jobOf(["these", "do", "not", "run"]), { journal })
        const saved = [{ at: "1970-01-01T00:00:00.000Z" }, undefined, null, "é"]
        expect(seen).toStrictEqual([saved, saved])
      })
    )

    it.scopedLive("may give data whose fields are named like a request's", () =>
      Effect.gen(function* () {
        const table = { parser: "csv", headers: ["id", "name"] }
        function* job(_, { step }) {
          return yield step("a", giving(table))
        }
        expect((yield* run([1], job)).ending.succeeded).toBe(1)
      })
    )

    it.scopedLive("may give the empty body of a 204", () =>
      Effect.gen(function* () {
        function* job(_, { step }) {
          yield step("a", giving(new Uint8Array()))
        }
        expect((yield* run([1], job)).ending.succeeded).toBe(1)
      })
    )

    it.scopedLive.each([
      ["a name that is used twice", ["a", "a"], () => 1, "InvalidRequestError", 'named "a"'],
      ["a result that is no JSON", ["a"], () => 1n, "InvalidRequestError", "cannot be written as JSON"],
      ["a result that JSON would empty", ["a"], () => ({ ids: new Set([1]) }), "InvalidRequestError", "holds a Set"],
      ["a result that holds bytes", ["a"], () => [new ArrayBuffer(1)], "InvalidRequestError", "ArrayBuffer"],
      ["a result whose fields are private", ["a"], () => new Sealed(), "InvalidRequestError", "private fields"],
      ["a result that holds a secret", ["a"], () => ({ key: Redacted.make("k") }), "InvalidRequestError", "Redacted"],
      ["a result over the limit", ["a"], () => "x".repeat(16 * 1024 * 1024), "LimitError", "16777216 bytes"]
    ])("with %s fails its item, even if that is caught", ([, names, result, tag, words]) =>
      Effect.gen(function* () {
        function* job(_, { step }) {
          try {
            for (const name of names) yield step(name, giving(result()))
          } catch {
            return
          }
        }
        expect((yield* run([1], job)).errors).toMatchObject([{ _tag: tag, message: expect.stringContaining(words) }])
      })
    )
  })

  describe("doubt", () => {
    const inDoubt = Effect.gen(function* () {
      const journal = yield* newJournal
      yield* run([1], migration(), { journal }, { "*": { status: 502 } }, oneTry)
      return journal
    })

    it.scopedLive("keeps a step from running again, and names it", () =>
      Effect.gen(function* () {
        const { errors, sent } = yield* run([1], migration(), { journal: yield* inDoubt })
        expect(errors).toMatchObject([{ _tag: "InDoubtError", message: expect.stringContaining('"issue"') }])
        expect(sent).toEqual([])
      })
    )

    it.scopedLive("covers the whole item after a write outside any step", () =>
      Effect.gen(function* () {
        const journal = yield* newJournal
        function* job(id, { send }) {
          yield send(post(id))
          throw new Error("no database")
        }
        yield* run([1], job, { journal })
        const second = yield* run([1], job, { journal, resendInDoubt: true })
        expect(second).toMatchObject({ errors: [{ _tag: "InDoubtError" }], sent: [] })
        expect((yield* run([1], job, { journal, reconcile: () => true })).ending.skipped).toBe(1)
      })
    )

    it.scopedLive.each([
      ["/found", ["/comment/found"]],
      [Option.some("/found"), ["/comment/found"]],
      [Option.none(), ["/issue-1", "/comment/issue-1"]],
      [undefined, ["/issue-1", "/comment/issue-1"]],
      [null, ["/issue-1", "/comment/issue-1"]],
      [false, ["/issue-1", "/comment/issue-1"]]
    ])("is settled by a reconcile that gives %s", ([found, paths]) =>
      Effect.gen(function* () {
        const job = migration(() => giving(found))
        const { ending, sent } = yield* run([1], job, { journal: yield* inDoubt }, { "*": echoPath })
        expect([ending.succeeded, sent]).toEqual([1, paths])
      })
    )

    it.scopedLive("stays if reconcile fails, until resendInDoubt is set", () =>
      Effect.gen(function* () {
        const journal = yield* inDoubt
        const job = migration((send) => sending(send, post("search")))
        const { errors, sent } = yield* run([1], job, { journal }, { "*": { status: 403 } })
        expect(errors).toMatchObject([{ _tag: "InDoubtError", message: expect.stringContaining("403") }])
        expect(sent).toEqual(["/search"])
        expect((yield* run([1], migration(), { journal })).sent).toEqual([])
        expect((yield* run([1], migration(), { journal, resendInDoubt: true })).sent).toEqual(["/issue-1", "/comment"])
      })
    )

    it.scopedLive("is not settled by a response that was cached before the write", () =>
      Effect.gen(function* () {
        const journal = yield* newJournal
        const queue = { ...oneTry, cache: { directory: join(yield* temporaryFolder, "cache") } }
        function* job(_, { send, step }) {
          function* find() {
            return (yield send(request("search"))) === "found"
          }
          if (!(yield step("look up", find))) yield step("create", sending(send, post("create")), find)
        }
        yield* run([1], job, { journal }, { "/search": cached("nothing"), "*": { status: 502 } }, queue)
        expect((yield* run([1], job, { journal }, { "*": cached("found") }, queue)).sent).toEqual(["/search"])
      })
    )
  })

  describe("stopping", () => {
    /** Stops a run while its write to /slow is on the wire, and then lets `meanwhile` happen before the answer. */
    const stopDuringWrite = (job, options, meanwhile = Effect.void) =>
      Effect.gen(function* () {
        const [arrived, answer] = [yield* Effect.makeLatch(), yield* Effect.makeLatch()]
        const sent = []
        const respond = ({ url }) => {
          sent.push(new URL(url).pathname)
          return url.endsWith("/slow") ? { hold: Effect.zipRight(arrived.open, answer.await) } : {}
        }
        const fiber = yield* start(run([1, 2], job, options, { "*": respond }, { shutdownGrace: "1 hour" }))
        yield* arrived.await
        const stopping = yield* start(Fiber.interrupt(fiber))
        yield* Effect.all([meanwhile, Effect.repeatN(settle, 5), answer.open, Fiber.join(stopping)])
        return sent
      })

    it.scopedLive("lets a step finish whose write is on the wire, and leaves nothing in doubt", () =>
      Effect.gen(function* () {
        const options = { journal: yield* newJournal, concurrency: 1 }
        function* job(id, { send, step }) {
          yield step("first", sending(send, post(id === 1 ? "slow" : "quick")))
          yield step("second", sending(send, post(`second-${id}`)))
        }
        expect(yield* stopDuringWrite(job, options)).toEqual(["/slow"])
        expect(yield* run([1, 2], job, options)).toEqual({
          ending: { succeeded: 2, failed: 0, skipped: 0 },
          errors: [],
          sent: ["/second-1", "/quick", "/second-2"]
        })
      })
    )

    it.scopedLive("sends no write of a step that was running beside it", () =>
      Effect.gen(function* () {
        const hasStopped = yield* Effect.makeLatch()
        function* job(_, { all, send, step, wait }) {
          function* late() {
            yield wait(hasStopped.await)
            yield send(post("late"))
          }
          yield all([step("late", late), step("slow", sending(send, post("slow")))])
        }
        expect(yield* stopDuringWrite(job, { concurrency: 1 }, hasStopped.open)).toEqual(["/slow"])
      })
    )

    it.scopedLive.each([
      ["a step", (lookUp) => [lookUp]],
      ["its reconcile", (lookUp, send) => [sending(send, post("create")), lookUp]]
    ])("records nothing of what %s makes of its cancelled request", ([name, argumentsOf]) =>
      Effect.gen(function* () {
        const options = { journal: yield* newJournal }
        function* job(_, { all, send, step }) {
          function* lookUp() {
            try {
              return yield send(request("search"))
            } catch {
              return null
            }
          }
          yield all([step("a", ...argumentsOf(lookUp, send)), step("b", giving(1))])
        }
        if (name === "its reconcile") yield* run([1], job, options, { "*": { status: 502 } }, oneTry)

        const arrived = yield* Effect.makeLatch()
        const hanging = { "*": { hold: Effect.zipRight(arrived.open, Effect.never) } }
        const fiber = yield* start(run([1], job, options, hanging))
        yield* Effect.zipRight(arrived.await, Fiber.interrupt(fiber))
        expect((yield* run([1], job, options, { "*": echoPath })).sent).toEqual(["/search"])
      })
    )

    it.scopedLive("begins no step beside it", () =>
      Effect.gen(function* () {
        const hasStopped = yield* Effect.makeLatch()
        function* job(_, { all, send, step, wait }) {
          function* outer() {
            yield wait(hasStopped.await)
            yield step("new", sending(send, request("new")))
          }
          yield all([step("outer", outer), step("slow", sending(send, post("slow")))])
        }
        expect(yield* stopDuringWrite(job, { concurrency: 1 }, hasStopped.open)).toEqual(["/slow"])
      })
    )
  })
})
