/** What every journal does, one run after another. */
import { describe, expect, it } from "@effect/vitest"
import { Effect } from "effect"
import * as RedisJournal from "effect-volley/RedisJournal"
import { join } from "node:path"
import { range } from "../support/batch.js"
import { openWorker, post, startLedger, summary, writesOf } from "../support/ledger.js"
import { hasRedis, startDurableRedis } from "../support/redis.js"
import { temporaryFolder } from "../support/system.js"

const journals = {
  "a file": Effect.map(temporaryFolder, (folder) => join(folder, "journal")),
  ...(hasRedis && {
    Redis: Effect.map(startDurableRedis(), ({ url }) => RedisJournal.make({ url, name: "job", timeout: "1 minute" }))
  })
}

describe.each(Object.keys(journals))("a journal in %s", (kind) => {
  /** The ledger answers the first write to each path of `statuses` with that status. */
  const check = (name, statuses, test) =>
    it.scopedLive(name, () =>
      Effect.gen(function* () {
        const journal = yield* journals[kind]
        const ledger = yield* startLedger((path, number) =>
          ledger.writes.indexOf(path) + 1 === number ? statuses[path] : undefined
        )
        const worker = yield* openWorker(ledger)
        yield* Effect.promise(() => test({ ...worker, journal, writes: ledger.writes }))
      })
    )

  check("skips what is done, and tries a refused write again", { "/2": 400 }, async ({ batch, journal, writes }) => {
    expect((await batch([1, 2, 3], { journal })).ending).toEqual(summary(2, 1, 0))
    expect((await batch([4, 3, 2, 1], { journal })).ending).toEqual(summary(2, 0, 2))
    expect(writes.toSorted()).toEqual(["/1", "/2", "/2", "/3", "/4"])
  })

  check("counts equal items separately", {}, async ({ forEach, journal }) => {
    const items = (count) => range(count).map((index) => (index % 2 === 0 ? "same" : index))
    await forEach(items(1500), () => {}, { journal })
    expect((await forEach(items(1502), () => {}, { journal })).ending).toEqual(summary(2, 0, 1500))
  })

  check("gives back the results of the steps that finished", {}, async ({ forEach, journal }) => {
    const results = [undefined, null, 0, "", "S", { text: "é 😀 \ud800 \r\n" }, "x".repeat(2_000_000)]
    const stepsOf = (step, resultOf) => Promise.all(results.map((_, index) => step(`${index}`, () => resultOf(index))))
    const failAtLast = async (_, { step }) => {
      await stepsOf(step, (index) => results[index])
      throw new Error("not yet")
    }
    await forEach([1], failAtLast, { journal })
    let found
    await forEach([1], async (_, { step }) => (found = await stepsOf(step, () => "ran again")), { journal })
    expect(found).toEqual(results)
  })

  check("keeps a write in doubt until reconcile finds it", { "/1/b": 500 }, async (worker) => {
    const { forEach, journal, reconciled, twoSteps, writes } = worker
    await forEach([1], twoSteps, { journal })
    expect((await forEach([1], twoSteps, { journal })).errors).toEqual({ 1: "InDoubtError" })
    expect((await forEach([1], reconciled, { journal })).ending).toEqual(summary(1, 0, 0))
    expect(writes).toEqual(writesOf([1]))
  })

  check("sends again what reconcile does not find", { "/1": 500, "/2": 500 }, async ({ batch, journal, writes }) => {
    await batch([1, 2], { journal })
    expect((await batch([1, 2], { journal, reconcile: (item) => item === 1 })).ending).toEqual(summary(1, 0, 1))
    expect((await batch([1, 2], { journal })).ending).toEqual(summary(0, 0, 2))
    expect(writes.toSorted()).toEqual(["/1", "/2", "/2"])
  })

  check("never resends a step that had a write carried out", { "/1/b": 500, "/2/a": 500 }, async (worker) => {
    const { forEach, journal, write, writes } = worker
    const oneStep = (item, { step }) => step("both", () => write(`/${item}/a`).then(() => write(`/${item}/b`)))
    await forEach([1, 2], oneStep, { journal })
    expect((await forEach([1, 2], oneStep, { journal, resendInDoubt: true })).errors).toEqual({ 1: "InDoubtError" })
    expect(writes.toSorted()).toEqual(["/1/a", "/1/b", "/2/a", "/2/a", "/2/b"])
  })

  check("knows items by key, and refuses to change that once it has some", {}, async ({ batch, journal, writes }) => {
    await batch([], { journal })
    const key = (item) => item.toLowerCase()
    expect((await batch(["a", "A"], { journal, key })).errors).toEqual({ A: "InvalidRequestError" })
    expect((await batch(["A"], { journal, key })).ending).toEqual(summary(0, 0, 1))
    const { ending } = await batch(["a"], { journal })
    expect([ending._tag, ending.message]).toEqual(["FileError", expect.stringContaining("give the same key option")])
    expect(writes).toEqual(["/a"])
  })

  check("finishes the items that were read before the input failed", {}, async ({ batch, journal }) => {
    const broken = new Error("broken input")
    function* items() {
      yield* range(40)
      throw broken
    }
    expect((await batch(items(), { journal })).ending).toBe(broken)
    expect((await batch(range(40), { journal })).ending).toEqual(summary(0, 0, 40))
  })

  check("finishes the items before one whose request cannot be made", {}, async ({ batch, journal }) => {
    const broken = new Error("broken item")
    const request = (item) => (item === 3 ? Promise.reject(broken) : post(`/${item}`))
    expect((await batch(range(9), { journal, request })).ending).toBe(broken)
    expect((await batch(range(9), { journal })).ending).toEqual(summary(6, 0, 3))
  })

  check("starts an item without waiting for the input's next", {}, async ({ forEach, journal }) => {
    let onStarted
    async function* items() {
      for (const item of range(3)) {
        const started = new Promise((resolve) => (onStarted = resolve))
        yield item
        await started
      }
    }
    expect((await forEach(items(), () => onStarted(), { journal })).ending).toEqual(summary(3, 0, 0))
  })
})
