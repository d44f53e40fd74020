import { HttpBody } from "@effect/platform"
import { describe, expect, it } from "@effect/vitest"
import { Cause, Effect, Exit, Fiber, Option, Redacted } from "effect"
import { Request, RequestQueue, RetryPolicy } from "effect-volley"
import * as fs from "node:fs"
import { join } from "node:path"
import { batchOn, range } from "../support/batch.js"
import { newJournal, post, request, runOnce } from "../support/journal.js"
import { A, atOnce, get, scripted, start, times } from "../support/queue.js"
import { filesIn, temporaryFolder } from "../support/system.js"

const RECORDS_AT = 64
const RECORD_BYTES = 44

describe("a second run", () => {
  it.scopedLive("skips what is done, and tries again what failed, in any order", () =>
    Effect.gen(function* () {
      const journal = yield* newJournal
      yield* runOnce(journal, [1, 2, 3], {}, { "/2": { status: 404 }, "*": {} })
      const { ending, sent } = yield* runOnce(journal, [4, 3, 2, 1])
      expect([ending, sent]).toEqual([{ succeeded: 2, failed: 0, skipped: 2 }, ["/2", "/4"]])
      expect(fs.readdirSync(join(journal, ".."))).toEqual(["journal"])
    })
  )

  it.scopedLive("counts equal items separately, by the thousand", () =>
    Effect.gen(function* () {
      const journal = yield* newJournal
      const items = (count) => range(count).map((index) => (index % 2 === 0 ? "same" : index))
      yield* runOnce(journal, items(3000))
      expect((yield* runOnce(journal, items(3002), { request: post })).sent).toEqual(["/3001", "/same"])
    })
  )

  it.scopedLive("tells items apart that plain JSON would not", () =>
    Effect.gen(function* () {
      const journal = yield* newJournal
      const options = { request: () => request("x") }
      yield* runOnce(journal, [1n, new Set([1]), new Map([["a", 1]])], options)
      const { ending } = yield* runOnce(journal, [1n, "1", 1, new Set([2]), new Map([["a", 2]])], options)
      expect(ending).toEqual({ succeeded: 4, failed: 0, skipped: 1 })
    })
  )

  it.scopedLive.each([
    ["a request's body", (id) => get("/x", { method: "POST", json: { id } })],
    ["a request's query", (id) => get(`/x?id=${id}`)],
    ["a request's urlParams", (id) => ({ wrapped: get("/x", { urlParams: { id } }) })],
    ["URLSearchParams", (id) => new URLSearchParams({ id })],
    ["a request's raw body", (id) => get("/x", { method: "POST", body: HttpBody.raw(id) })],
    ["a File's name", (id) => new File(["text"], id)],
    ["a Blob's bytes", (id) => ({ upload: new Blob([id]) })],
    ["a body's bytes", (id) => ({ body: HttpBody.uint8Array(Buffer.from(id)) })],
    ["a Redacted", (id) => Redacted.make(id)],
    ["a Redacted in an Option", (id) => ({ token: Option.some(Redacted.make(id)) })]
  ])("tells items apart by %s", ([, make]) =>
    Effect.gen(function* () {
      const journal = yield* newJournal
      const items = [make("new"), make("old")]
      const options = { request: (item) => post(items.indexOf(item)) }
      yield* runOnce(journal, [make("old")], options)
      expect((yield* runOnce(journal, items, options)).sent).toEqual(["/0"])
    })
  )

  it.scopedLive("knows an item whose fields come in another order", () =>
    Effect.gen(function* () {
      const journal = yield* newJournal
      const options = { request: () => post("x") }
      yield* runOnce(journal, [{ name: "Ann", address: { city: "Oslo", zip: 1 } }], options)
      const { ending } = yield* runOnce(journal, [{ address: { zip: 1, city: "Oslo" }, name: "Ann" }], options)
      expect(ending).toEqual({ succeeded: 0, failed: 0, skipped: 1 })
    })
  )

  it.scopedLive("handles the item whose callback failed", () =>
    Effect.gen(function* () {
      const journal = yield* newJournal
      expect((yield* runOnce(journal, [1], { onResponse: () => Effect.fail("full") })).ending).toBe("full")
      expect((yield* runOnce(journal, [1])).sent).toEqual(["/1"])
    })
  )
})

class Opaque {
  #id = 1
  toString() {
    return String(this.#id)
  }
}

it.scopedLive("a file of items that is missing fails the batch, and not the process", () =>
  Effect.gen(function* () {
    const journal = yield* newJournal
    const exit = yield* Effect.exit(runOnce(journal, fs.createReadStream(`${journal}.missing`)))
    expect(Cause.squash(exit.cause).code).toBe("ENOENT")
  })
)

it.scopedLive.each([{ item: undefined }, { item: new Opaque() }])(
  "an item without JSON is a clear error (%#)",
  ({ item }) =>
    Effect.gen(function* () {
      const { ending } = yield* runOnce(yield* newJournal, [item])
      expect([ending._tag, ending.message]).toEqual(["InvalidRequestError", expect.stringContaining("by its JSON")])
    })
)

class Account {
  plan = "free"
  #id
  constructor(id) {
    this.#id = id
  }
  toString() {
    return this.#id
  }
}

it.scopedLive.each([
  ["private fields", (id) => new Account(id)],
  ["a stream", (id) => ({ content: new Blob([id]).stream() })],
  ["a Redacted that toJSON hides", (id) => ({ toJSON: () => Redacted.make(id).toJSON() })]
])("items that differ only in %s fail the batch, which names key", ([, make]) =>
  Effect.gen(function* () {
    const { ending, sent } = yield* runOnce(yield* newJournal, [make("a"), make("b")], { request: () => post("x") })
    expect([ending._tag, ending.message, sent]).toEqual([
      "InvalidRequestError",
      expect.stringContaining("the key option"),
      ["/x"]
    ])
  })
)

describe("a key", () => {
  const byId = { key: ({ id }) => id, request: ({ name }) => post(name) }

  it.scopedLive("finds an item that was edited, as a number or as its text, and fails a second one unsent", () =>
    Effect.gen(function* () {
      const journal = yield* newJournal
      yield* runOnce(journal, [{ id: 7, name: "ann" }], byId)
      const rows = [
        { id: "7", name: "anne" },
        { id: 8, name: "bob" },
        { id: 8, name: "cy" }
      ]
      const { ending, sent } = yield* runOnce(journal, rows, byId)
      expect([ending, sent]).toEqual([{ succeeded: 1, failed: 1, skipped: 1 }, ["/bob"]])
    })
  )

  it.scopedLive.each([
    ["added", undefined, byId.key, "leave the key option out"],
    ["removed", byId.key, undefined, "give the same key option"]
  ])("cannot be %s between runs", ([, first, second, words]) =>
    Effect.gen(function* () {
      const journal = yield* newJournal
      const rows = [{ id: 1, name: "ann" }]
      yield* runOnce(journal, rows, { ...byId, key: first })
      const { ending, sent } = yield* runOnce(journal, rows, { ...byId, key: second })
      expect([ending._tag, ending.message, sent]).toEqual(["FileError", expect.stringContaining(words), []])
    })
  )

  it.scopedLive("must be a string or a number", () =>
    Effect.gen(function* () {
      const { ending, sent } = yield* runOnce(yield* newJournal, [{ name: "ann" }], byId)
      expect([ending.message, sent]).toEqual([expect.stringContaining("the result of key must be"), []])
    })
  )
})

describe("a write that is not done", () => {
  const oneTry = RetryPolicy.make({ maxRetries: 0 })
  const seeOther = { status: 303, headers: { location: "/gone" } }
  const failAt = (when) => (outgoing, next) =>
    Effect.zipRight(when === "after" ? next(outgoing) : Effect.void, Effect.fail("no"))

  /** What a second run makes of a write whose first run went in this way. */
  const secondRun = (reply, options = {}, queueOptions = {}) =>
    Effect.gen(function* () {
      const journal = yield* newJournal
      const script = { "/1": reply, "/gone": { status: 404 } }
      yield* runOnce(journal, [1], { request: post, ...options }, script, { retry: oneTry, ...queueOptions })
      const { errors, sent } = yield* runOnce(journal, [1], { request: post })
      return errors[1] ?? `sent ${sent.length}`
    })

  it.scopedLive.each([
    ["a 400", { status: 400 }],
    ["a 429", { status: 429 }],
    ["a refused connection", { fail: "refused" }],
    ["a 307 to a 404", { status: 307, headers: { location: "/gone" } }],
    ["an intercept that failed before sending", {}, {}, { intercept: failAt("before") }],
    [
      "a 500, if it is idempotent",
      { status: 500 },
      { request: (id) => get(`/${id}`, { method: "POST", idempotent: true }) }
    ]
  ])("is sent again after %s", ([, ...first]) =>
    Effect.map(secondRun(...first), (result) => expect(result).toBe("sent 1"))
  )

  it.scopedLive.each([
    ["a 500", { status: 500 }],
    ["a 503", { status: 503 }],
    ["a 504", { status: 504 }],
    ["a reset", { fail: "reset" }],
    ["a 303 to a 404", seeOther],
    [
      "a success that its parser refused",
      { body: "{" },
      { request: (id) => Request.json(`${A}/${id}`, { method: "POST" }) }
    ],
    ["a success whose callback failed", {}, { onResponse: () => Effect.fail("full") }],
    ["an intercept that failed after sending", {}, {}, { intercept: failAt("after") }],
    [
      "a 500 that intercept followed with a 409",
      [{ status: 500 }, { status: 409 }],
      {},
      { intercept: (outgoing, next) => Effect.zipRight(next(outgoing), next(outgoing)) }
    ]
  ])("is in doubt after %s", ([, ...first]) =>
    Effect.map(secondRun(...first), (result) => expect(result).toBe("InDoubtError"))
  )

  it.scopedLive("is sent again with resendInDoubt, and stays in doubt if that is turned down", () =>
    Effect.gen(function* () {
      const journal = yield* newJournal
      const run = (status, resendInDoubt) =>
        runOnce(journal, [1], { request: post, resendInDoubt }, { "*": { status } })
      yield* run(500, false)
      expect((yield* run(409, true)).errors).toEqual({ 1: "ClientError" })
      expect(yield* run(200, false)).toMatchObject({ errors: { 1: "InDoubtError" }, sent: [] })
      expect((yield* run(200, true)).ending.succeeded).toBe(1)
      expect((yield* run(200, true)).ending.skipped).toBe(1)
    })
  )

  it.scopedLive("is not sent again with resendInDoubt if it is known to have been carried out", () =>
    Effect.gen(function* () {
      const journal = yield* newJournal
      const request = (id) => Request.json(`${A}/${id}`, { method: "POST" })
      yield* runOnce(journal, [1], { request }, { "*": { status: 201, body: "" } })
      const second = yield* runOnce(journal, [1], { request: post, resendInDoubt: true })
      expect(second).toMatchObject({ errors: { 1: "InDoubtError" }, sent: [] })
    })
  )

  it.scopedLive("is settled by reconcile, which is asked about no other", () =>
    Effect.gen(function* () {
      const journal = yield* newJournal
      const items = ["done", "found", "null", "none", "unknown"]
      yield* runOnce(journal, items, { request: post }, { "/done": {}, "*": { status: 500 } }, { retry: oneTry })
      const answers = {
        found: Effect.succeed({ id: 1 }),
        null: Effect.succeed(null),
        none: Effect.succeed(Option.none()),
        unknown: Effect.fail("no search")
      }
      const asked = []
      const reconcile = (item) => {
        asked.push(item)
        return answers[item]
      }
      expect(yield* runOnce(journal, items, { request: post, reconcile })).toEqual({
        ending: { succeeded: 2, failed: 1, skipped: 2 },
        errors: { unknown: "InDoubtError" },
        sent: ["/none", "/null"]
      })
      expect(asked).toEqual(items.slice(1))
      expect((yield* runOnce(journal, items, { request: post })).ending).toEqual({
        succeeded: 0,
        failed: 1,
        skipped: 4
      })
    })
  )

  it.scopedLive("is in doubt after a service of the user's own has failed it", () =>
    Effect.gen(function* () {
      const journal = yield* newJournal
      const batch = RequestQueue.batch([1], { request: post, journal, onError: () => {} })
      yield* Effect.provideService(batch, RequestQueue.RequestQueue, { response: () => Effect.fail("lost") })
      expect((yield* runOnce(journal, [1], { request: post })).errors).toEqual({ 1: "InDoubtError" })
    })
  )
})

describe("the file", () => {
  const change = (path, edit) => fs.writeFileSync(path, edit(fs.readFileSync(path)))

  it.scopedLive("holds no URL or item, and is its owner's alone", () =>
    Effect.gen(function* () {
      const journal = yield* newJournal
      yield* runOnce(journal, ["secret"], { request: post })
      expect(fs.readFileSync(journal, "latin1")).not.toMatch(/secret|a\.test/)
      expect(fs.statSync(journal).mode & 0o777).toBe(0o600)
    })
  )

  it.scopedLive.each([
    ["part of a record", (bytes) => bytes.subarray(0, -5), 2],
    ["a record of noise", (bytes) => Buffer.concat([bytes, Buffer.alloc(50, "x")]), 3],
    ["sectors of zeros", (bytes) => Buffer.concat([bytes, Buffer.alloc(8192)]), 3],
    ["part of its header", (bytes) => bytes.subarray(0, 10), 0],
    ["nothing", () => "", 0]
  ])("may end in %s", ([, edit, skipped]) =>
    Effect.gen(function* () {
      const journal = yield* newJournal
      yield* runOnce(journal, range(3))
      change(journal, edit)
      expect((yield* runOnce(journal, range(5))).ending.skipped).toBe(skipped)
      expect((yield* runOnce(journal, range(5))).ending.skipped).toBe(5)
    })
  )

  it.scopedLive.each([
    ["not a batch journal", () => "id\n1\n"],
    ["a later release", (bytes) => bytes.fill("3", 30, 31)],
    ["damaged at byte 32", (bytes) => bytes.fill(bytes[45] ^ 1, 45, 46)],
    ["damaged at byte 64", (bytes) => bytes.fill(0, RECORDS_AT, RECORDS_AT + RECORD_BYTES)],
    ["damaged at byte 64;", (bytes) => bytes.fill("U", RECORDS_AT)],
    ["damaged at byte 152", (bytes) => bytes.fill(bytes.at(-1) ^ 1, bytes.length - 1)],
    ["damaged at byte 196", (bytes) => Buffer.concat([bytes, Buffer.alloc(8192, "x")])]
  ])("is refused and left as it is, with the words %j", ([words, edit]) =>
    Effect.gen(function* () {
      const journal = yield* newJournal
      yield* runOnce(journal, range(3))
      change(journal, edit)
      const before = fs.readFileSync(journal)
      const { ending, sent } = yield* runOnce(journal, range(5))
      expect(ending).toMatchObject({ _tag: "FileError", path: journal })
      expect(ending.message).toMatch(new RegExp(`^cannot use the journal ${journal} .*${words}`))
      expect([sent, fs.readFileSync(journal)]).toEqual([[], before])
    })
  )

  it.scopedLive("has its torn end cut off", () =>
    Effect.gen(function* () {
      const journal = yield* newJournal
      yield* runOnce(journal, range(3))
      const whole = fs.readFileSync(journal)
      fs.appendFileSync(journal, "x".repeat(200))
      expect((yield* runOnce(journal, range(3))).ending.skipped).toBe(3)
      expect(fs.readFileSync(journal)).toEqual(whole)
    })
  )

  it.scopedLive("is refused if it has been cut short before the record of a write", () =>
    Effect.gen(function* () {
      const journal = yield* newJournal
      yield* runOnce(journal, range(3), { request: post })
      fs.truncateSync(journal, RECORDS_AT + RECORD_BYTES)
      const { ending, sent } = yield* runOnce(journal, range(3), { request: post })
      expect([ending._tag, sent]).toEqual(["FileError", []])
    })
  )

  it.scopedLive("goes to one of the runs that start together", () =>
    Effect.gen(function* () {
      const journal = yield* newJournal
      const runs = yield* atOnce(times(3, () => runOnce(journal, [1], { request: post })))
      expect(runs.flatMap(({ sent }) => sent)).toEqual(["/1"])
    })
  )

  it.scopedLive("is taken from a run whose process id lives on, once that has stopped touching its lock", () =>
    Effect.gen(function* () {
      const journal = yield* newJournal
      const { awaitSent, queue } = yield* scripted({ "*": { hold: Effect.never } })
      yield* start(batchOn(queue, [1], { request, journal }))
      yield* awaitSent(1)
      // A second name for this process, which no timer touches.
      const [live] = filesIn(`${journal}.lock`)
      const dead = `${live.slice(0, -8)}00000000`
      fs.renameSync(live, dead)
      fs.utimesSync(dead, new Date(), new Date(Date.now() - 31_000))
      expect((yield* runOnce(journal, [1])).sent).toEqual(["/1"])
    })
  )

  it.scopedLive("cannot be a folder", () =>
    Effect.gen(function* () {
      expect((yield* runOnce(yield* temporaryFolder, [1])).ending.message).toContain("not a regular file")
    })
  )

  it.scopedLive("serves one run at a time, by whichever name", () =>
    Effect.gen(function* () {
      const journal = yield* newJournal
      const { awaitSent, queue } = yield* scripted({ "*": { hold: Effect.never } })
      const first = yield* start(batchOn(queue, [1], { request, journal }))
      yield* awaitSent(1)
      fs.symlinkSync(journal, `${journal}-link`)
      const { ending, sent } = yield* runOnce(`${journal}-link`, [1])
      expect([ending._tag, ending.message, sent]).toEqual(["FileError", expect.stringContaining("another run"), []])
      expect(Exit.isInterrupted(yield* Fiber.interrupt(first))).toBe(true)
      expect((yield* runOnce(journal, [1])).sent).toEqual(["/1"])
    })
  )

  it.scopedLive("is another machine's until that has stopped touching its lock", () =>
    Effect.gen(function* () {
      const journal = yield* newJournal
      const holder = join(`${journal}.lock`, "00000000-1-1-00000000")
      fs.mkdirSync(`${journal}.lock`, { recursive: true })
      fs.writeFileSync(holder, "")
      fs.utimesSync(holder, new Date(), new Date(Date.now() + 600_000))
      expect((yield* runOnce(journal, [1])).ending.message).toContain("another machine")
      fs.utimesSync(holder, new Date(), new Date(Date.now() - 31_000))
      expect((yield* runOnce(journal, [1])).sent).toEqual(["/1"])
    })
  )
})
