/* eslint-disable require-yield */
import { describe, expect, it } from "@effect/vitest"
import { Effect } from "effect"
import * as fs from "node:fs"
import { join } from "node:path"
import { range } from "../support/batch.js"
import { runners } from "../support/forEach.js"
import { atOnce } from "../support/queue.js"
import { temporaryFolder } from "../support/system.js"

const newFiles = Effect.map(temporaryFolder, (folder) => ({
  journal: join(folder, "journal"),
  output: join(folder, "rows.ndjson"),
  concurrency: 1
}))

const textOf = ({ output }) => fs.readFileSync(output, "utf8")

function* emitTwo(id, { emit }) {
  emit(`${id}a`)
  emit(`${id}é`)
}

function* emitInStep(id, tools) {
  yield tools.step("a", () => emitTwo(id, tools))
}

function* emitNothing(_, { emit }) {
  emit(undefined)
}

describe.each(runners)("the output through %s", (_, run) => {
  it.scopedLive("gets an item's rows only when it is done, behind a last line that was left open", () =>
    Effect.gen(function* () {
      const files = yield* newFiles
      fs.writeFileSync(files.output, '"before"')
      function* failing(id, tools) {
        yield* emitTwo(id, tools)
        if (id === 0) throw new Error("not yet")
      }
      yield* run(range(2), failing, files)
      yield* run(range(2), emitTwo, files)
      expect(textOf(files)).toBe('"before"\n"1a"\n"1é"\n"0a"\n"0é"\n')
    })
  )

  it.scopedLive("needs no journal", () =>
    Effect.gen(function* () {
      const files = { ...(yield* newFiles), journal: undefined }
      yield* run([1], emitTwo, files)
      expect(textOf(files)).toBe('"1a"\n"1é"\n')
    })
  )

  it.scopedLive("loses the rows of an item that a crash kept from being recorded, and then gets them once", () =>
    Effect.gen(function* () {
      const files = yield* newFiles
      yield* run(range(2), emitTwo, files)
      const whole = textOf(files)
      // The last record says that the second item is done.
      fs.truncateSync(files.journal, fs.statSync(files.journal).size - 1)
      fs.truncateSync(files.output, fs.statSync(files.output).size - 3)
      expect((yield* run(range(2), emitTwo, files)).ending).toEqual({ succeeded: 1, failed: 0, skipped: 1 })
      expect(textOf(files)).toBe(whole)
    })
  )

  it.scopedLive.each([
    ["removed", (path) => fs.rmSync(path)],
    ["cut short", (path) => fs.truncateSync(path, 5)],
    ["replaced", (path) => fs.writeFileSync(path, "other\n".repeat(20))]
  ])("is a FileError once it has been %s", ([, change]) =>
    Effect.gen(function* () {
      const files = yield* newFiles
      yield* run(range(2), emitTwo, files)
      change(files.output)
      const { ending } = yield* run(range(3), emitTwo, files)
      expect(ending).toMatchObject({
        _tag: "FileError",
        path: files.output,
        message: expect.stringContaining("lost rows")
      })
    })
  )

  it.scopedLive("is a FileError if it is removed after its last row", () =>
    Effect.gen(function* () {
      const files = yield* newFiles
      function* job(id, tools) {
        if (id === 0) return yield* emitTwo(id, tools)
        yield tools.wait(Effect.repeat(Effect.sleep(1), { until: () => textOf(files) !== "" }))
        fs.rmSync(files.output)
      }
      expect((yield* run(range(2), job, { ...files, journal: undefined })).ending._tag).toBe("FileError")
    })
  )

  it.scopedLive("keeps a line that another job has put where a crash kept its own rows from going", () =>
    Effect.gen(function* () {
      const files = yield* newFiles
      yield* run([0], emitTwo, files)
      fs.truncateSync(files.journal, fs.statSync(files.journal).size - 1)
      fs.writeFileSync(files.output, "7\n")
      const { ending } = yield* run([0], emitTwo, files)
      expect([ending.message, textOf(files)]).toEqual([expect.stringContaining("lines were added"), "7\n"])
    })
  )

  it.scopedLive("is shared by runs without a journal", () =>
    Effect.gen(function* () {
      const files = { ...(yield* newFiles), journal: undefined }
      yield* atOnce([run(range(20), emitTwo, files), run(range(40).slice(20), emitTwo, files)])
      expect(new Set(textOf(files).trim().split("\n")).size).toBe(80)
    })
  )

  it.scopedLive("is for one run with a journal at a time", () =>
    Effect.gen(function* () {
      const files = yield* newFiles
      let second
      function* job(_, { wait }) {
        second = yield wait(run([1], emitTwo, { ...files, journal: `${files.journal}2` }))
      }
      yield* run([0], job, files)
      expect(second.ending).toMatchObject({ path: files.output, message: expect.stringContaining("another run") })
    })
  )

  it.scopedLive.each([
    ["inside a step", emitInStep, "inside a step"],
    ["that is no JSON", emitNothing, "cannot be written as JSON"]
  ])("takes no row %s", ([, job, words]) =>
    Effect.gen(function* () {
      const files = yield* newFiles
      const { errors } = yield* run([1], job, files)
      expect(errors).toMatchObject([{ _tag: "InvalidRequestError", message: expect.stringContaining(words) }])
      expect(textOf(files)).toBe("")
    })
  )

  it.scopedLive("must be named before a row is emitted", () =>
    Effect.map(run([1], emitTwo), ({ errors }) =>
      expect(errors).toMatchObject([{ message: expect.stringContaining("emit needs the output option") }])
    )
  )
})

it.scopedLive("an item's rows have a limit", () =>
  Effect.gen(function* () {
    const [[, run]] = runners
    const row = "x".repeat(16 * 1024 * 1024)
    function* job(_, { emit }) {
      while (true) emit(row)
    }
    expect((yield* run([1], job, yield* newFiles)).errors).toMatchObject([{ _tag: "LimitError", limit: "rowsBytes" }])
  })
)
