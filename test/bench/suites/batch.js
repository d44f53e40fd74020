import assert from "node:assert/strict"
import { join } from "node:path"
import { interleaved, judge, runWorker, temporaryFolder } from "../support/system.js"

const newJournal = () => join(temporaryFolder(), "journal")

/** Runs the worker, and checks that the origin saw each request that was not skipped, once. */
const run = async (origin, { checkout, ...input }, flags) => {
  const before = await origin.count()
  const whole = { url: `${origin.url}/never`, directory: temporaryFolder(), ...input }
  const result = await runWorker("batch", whole, flags, checkout)
  const hits = (await origin.count()).hits - before.hits
  assert.deepEqual([result.failed, hits], [0, input.count + (input.warmUp ?? 0) - result.skipped])
  return result
}

export const batch = async ({ beside, origin, rounds }) => {
  const inputs = {
    "32 callers of execute": () => ({ way: "execute" }),
    batch: () => ({}),
    "batch with a journal": () => ({ journal: newJournal() })
  }
  for (const [label, checkout] of Object.entries(beside)) inputs[`batch (${label})`] = () => ({ checkout })
  const results = await interleaved(Object.keys(inputs), rounds, (name) =>
    run(origin, { count: 30_000, warmUp: 12_000, ...inputs[name]() })
  )
  console.log("Uncacheable reads, thousands a second")
  for (const [name, { perSecond }] of Object.entries(results)) {
    console.log(`  ${name.padEnd(36)}${(perSecond / 1000).toFixed(1).padStart(7)}`)
  }
  const [callers, plain, journalled] = Object.values(results)
  judge("batch, times execute", plain.perSecond / callers.perSecond, { atLeast: 0.8 })
  judge("with a journal, times execute", journalled.perSecond / callers.perSecond, { atLeast: 0.6 })
}

export const million = async ({ origin }) => {
  // Node 24 lets the young generation outgrow so small an old one, and then collects without a pause.
  const flags = ["--max-old-space-size=128", "--max-semi-space-size=16", "--expose-gc"]
  const journal = newJournal()
  const inputs = {
    "100,000 items": { count: 1e5 },
    "1,000,000 items": { count: 1e6 },
    "the same with a journal": { count: 1e6, journal },
    "that journal reopened": { count: 1e6, journal }
  }
  console.log("A batch from a generator, under a heap of 128 MiB")
  const results = []
  for (const [name, input] of Object.entries(inputs)) {
    const result = await run(origin, input, flags)
    const { liveMib, peakMib, seconds } = result
    console.log(
      `  ${name.padEnd(26)}${liveMib.toFixed(0)} MiB live, ${peakMib.toFixed(0)} MiB resident at most, ${seconds.toFixed(1)} s`
    )
    results.push(result)
  }
  const [few, many, journalled, reopened] = results
  assert.equal(reopened.skipped, 1e6)
  judge("live memory, times that for 100,000", many.liveMib / few.liveMib, { atMost: 1.2 })
  judge("resident memory, the same", many.peakMib / few.peakMib, { atMost: 1.2 })
  judge("resident bytes that a journal adds for each item", ((journalled.peakMib - many.peakMib) * 2 ** 20) / 1e6, {
    atMost: 150
  })
  judge("seconds to reopen it and skip every item", reopened.seconds, { atMost: 10 })
}
