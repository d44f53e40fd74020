/** Journals that each format's first release has written. The fixtures are never written anew. */
import { describe, expect, it } from "@effect/vitest"
import { Effect, Option, Redacted } from "effect"
import * as fs from "node:fs"
import { join } from "node:path"
import { runners } from "../support/forEach.js"
import { post, runOnce } from "../support/journal.js"
import { root, temporaryFolder } from "../support/system.js"

const copyOf = (fixture) =>
  Effect.map(temporaryFolder, (folder) => {
    fs.cpSync(join(root, "test/fixtures", fixture), folder, { recursive: true })
    return (name) => join(folder, name)
  })

describe("format 1", () => {
  const items = ["done", "done", "done", "in-doubt", "turned-down", { id: 7, name: "é" }]
  const oldJournal = Effect.map(copyOf("journal-v1"), (pathOf) => pathOf("journal"))

  it.scopedLive("opens whole", () =>
    Effect.gen(function* () {
      const { ending, errors, sent } = yield* runOnce(yield* oldJournal, items, { request: post })
      expect([ending, errors, sent]).toEqual([
        { succeeded: 2, failed: 1, skipped: 3 },
        { "in-doubt": "InDoubtError" },
        ["/done", "/turned-down"]
      ])
    })
  )

  it.scopedLive("becomes format 2, and keeps the items that the first run did not come to", () =>
    Effect.gen(function* () {
      const journal = yield* oldJournal
      yield* runOnce(journal, ["done"], { request: post })
      expect(fs.readFileSync(journal, "latin1").slice(0, 32)).toBe("effect-volley batch journal 002\n")
      expect(fs.statSync(journal).mode & 0o777).toBe(0o600)
      expect((yield* runOnce(journal, items, { request: post })).ending).toEqual({
        succeeded: 2,
        failed: 1,
        skipped: 3
      })

      const reordered = [...items.slice(0, -1), { name: "é", id: 7 }]
      const last = yield* runOnce(journal, reordered, { request: post, reconcile: () => false })
      expect([last.ending.skipped, last.sent]).toEqual([5, ["/in-doubt"]])
    })
  )

  it.scopedLive.each([
    ["a key", (bytes) => bytes, { key: String }, "leave the key option out"],
    ["damage", (bytes) => bytes.fill(bytes[45] ^ 1, 45, 46), {}, "damaged at byte 32"]
  ])("is refused and left as it is, with %s", ([, edit, options, words]) =>
    Effect.gen(function* () {
      const journal = yield* oldJournal
      const before = edit(fs.readFileSync(journal))
      fs.writeFileSync(journal, before)
      const { ending, sent } = yield* runOnce(journal, items, { request: post, ...options })
      expect([ending.message, sent, fs.readFileSync(journal)]).toEqual([expect.stringContaining(words), [], before])
    })
  )
})

describe("format 2", () => {
  it.scopedLive("knows each kind of item by its content", () =>
    Effect.gen(function* () {
      const items = [
        "twice",
        "twice",
        { name: "é", id: 7, tags: [1.5, null, true], at: new Date(0) },
        [1n, new Set(["b", "a"]), new Map([["a", 1]]), new URLSearchParams("a=1")],
        [Redacted.make("secret"), Option.some(1), Buffer.from("bytes"), new Blob(["blob"]), new File(["file"], "name")],
        post("path?query=1")
      ]
      const pathOf = yield* copyOf("journal-v2")
      const { ending } = yield* runOnce(pathOf("by-content"), items, { request: () => post("x") })
      expect(ending).toEqual({ succeeded: 0, failed: 0, skipped: items.length })
    })
  )

  it.scopedLive("has keys, the results and the doubts of steps, and the place of the rows", () =>
    Effect.gen(function* () {
      const [[, run]] = runners
      const pathOf = yield* copyOf("journal-v2")
      function* job(id, { emit, send, step }) {
        const first = yield step("first", function* () {
          return yield send(post(`first/${id}`))
        })
        yield step("second", function* () {
          yield send(post(`second/${id}`))
        })
        emit([id, first])
      }
      const files = { journal: pathOf("by-key"), output: pathOf("rows.ndjson") }
      const options = { ...files, key: (id) => id, concurrency: 1, resendInDoubt: true }
      const { errors, sent } = yield* run(["done", "turned-down", "in-doubt", "carried-out"], job, options)
      expect(sent).toEqual(["/second/turned-down", "/second/in-doubt"])
      expect(errors).toMatchObject([{ message: expect.stringContaining('"second" carried out') }])
      expect(fs.readFileSync(files.output, "utf8")).toBe('["done","é"]\n["turned-down","é"]\n["in-doubt","é"]\n')
    })
  )
})
