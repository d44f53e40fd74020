import assert from "node:assert/strict"
import { readFileSync } from "node:fs"
import { join } from "node:path"
import { interleaved, judge, runWorker, temporaryFolder } from "../support/system.js"

const MIB = 2 ** 20

const newFile = () => join(temporaryFolder(), "file")

/** Runs the worker, and checks that the origin saw each request that was not skipped, once. */
const run = async (origin, input, flags = [], checkout = undefined) => {
  const before = await origin.count()
  const result = await runWorker(
    "forEach",
    { url: origin.url, directory: temporaryFolder(), ...input },
    flags,
    checkout
  )
  const hits = (await origin.count()).hits - before.hits
  const items = input.count + (input.warmUp ?? 0) - result.skipped
  const requests = input.job === "steps" ? (2 * items) / (input.writeEvery ?? 1) : items
  assert.deepEqual([result.failed, hits], [0, requests])
  return result
}

const compare = async ({ origin, rounds }, title, through, checkout) => {
  const [reads, writes] = [
    { count: 10_000, warmUp: 6000 },
    { count: 4000, warmUp: 3000 }
  ]
  const inputs = {
    "batch, one read": () => ({ ...reads, job: "batch" }),
    "forEach, one read": () => ({ ...reads, job: "read" }),
    "two writing steps": () => ({ ...writes, job: "steps" }),
    "the same with a journal": () => ({ ...writes, job: "steps", journal: newFile() })
  }
  const results = await interleaved(Object.keys(inputs), rounds, (name) =>
    run(origin, { through, ...inputs[name]() }, [], checkout)
  )
  console.log(`${title}, items a second, and microseconds of processor time for each`)
  for (const [name, { perSecond, processorMicros }] of Object.entries(results)) {
    console.log(`  ${name.padEnd(36)}${perSecond.toFixed(0).padStart(7)}${processorMicros.toFixed(0).padStart(7)}`)
  }
  const [batch, read, steps, journalled] = Object.values(results)
  judge("forEach, times batch", read.perSecond / batch.perSecond, { atLeast: 0.7 })
  judge("steps with a journal, times without", journalled.perSecond / steps.perSecond, { atLeast: 0.5 })
}

export const forEach = async (setting) => {
  const { beside, only } = setting
  for (const [name, checkout] of Object.entries({ "Effect 3": undefined, ...beside })) {
    for (const through of only ?? ["Effect", "Client"])
      await compare(setting, `${name} through ${through}`, through, checkout)
  }
}

export const millionSteps = async ({ origin }) => {
  // Node 24 lets the young generation outgrow so small an old one, and then collects without a pause.
  const flags = ["--max-old-space-size=128", "--max-semi-space-size=16", "--expose-gc"]
  const many = { count: 1e6, journal: newFile(), output: newFile() }
  const inputs = {
    "100,000 items": { count: 1e5, journal: newFile(), output: newFile() },
    "1,000,000 items": many,
    "that journal reopened": many
  }
  console.log("Items of two steps that give 1 KB each, with a journal and an output, under a heap of 128 MiB")
  const results = []
  for (const [name, input] of Object.entries(inputs)) {
    const result = await run(origin, { job: "steps", through: "Client", writeEvery: 20, ...input }, flags)
    const [live, peak] = [result.liveBytes, result.peakBytes].map((bytes) => (bytes / MIB).toFixed(0))
    console.log(`  ${name.padEnd(26)}${live} MiB live, ${peak} MiB resident at most, ${result.seconds.toFixed(1)} s`)
    const rows = readFileSync(input.output, "utf8").trimEnd().split("\n")
    assert.deepEqual([rows.length, new Set(rows).size], [input.count, input.count])
    results.push(result)
  }
  const [few, first, reopened] = results
  assert.equal(reopened.skipped, 1e6)
  const forEachItem = (result, name) => (result[name] - few[name]) / 9e5
  judge("live bytes for each further item", forEachItem(first, "liveBytes"), { atMost: 200 })
  judge("resident bytes, the same", forEachItem(first, "peakBytes"), { atMost: 200 })
  judge("live bytes, when reopened", forEachItem(reopened, "liveBytes"), { atMost: 200 })
}
