import assert from "node:assert/strict"
import { interleaved, judge, runWorker, temporaryFolder } from "../support/system.js"

const show = (title, results, figures) => {
  console.log(title)
  for (const [name, result] of Object.entries(results)) console.log(`  ${name.padEnd(26)}${figures(result)}`)
}

const script = async (name, input, source) => {
  const result = await runWorker(name, input)
  assert.deepEqual([result.id, result.source], [42, source])
  return result
}

export const startup = async ({ origin, rounds }) => {
  const input = { url: `${origin.url}/fresh`, directory: temporaryFolder() }
  await script("script", input, "network")
  const results = await interleaved(["effect-volley", "platform HttpClient"], 4 * rounds + 1, (name) =>
    name === "effect-volley" ? script("script", input, "cache") : script("platformScript", input, undefined)
  )
  show("Start a script, one cached GET, exit", results, (it) => `${it.wallMillis.toFixed(0)} ms`)
  const [ours, theirs] = Object.values(results)
  judge("times the platform's", ours.wallMillis / theirs.wallMillis, { atMost: 1.15 })
}

export const full = async ({ origin, rounds }) => {
  const url = `${origin.url}/fresh`
  const directory = temporaryFolder()
  await runWorker("throughput", {
    client: "effect-volley",
    url,
    directory,
    cache: {},
    warmUp: 0,
    count: 1e5,
    distinct: 1e5
  })
  let asked = 0
  const results = await interleaved(["100,000 entries", "empty"], 2 * rounds + 1, (name) =>
    script(
      "script",
      { url: `${url}?new=${asked++}`, directory: name === "empty" ? temporaryFolder() : directory },
      "network"
    )
  )
  show(
    "First request, by entries on disk",
    results,
    (it) => `${it.firstMillis.toFixed(0)} ms; ${it.wallMillis.toFixed(0)} ms to exit`
  )
  const [many, none] = Object.values(results)
  judge("times an empty cache", many.firstMillis / none.firstMillis, { atMost: 1.5 })
  judge("the same, to exit", many.wallMillis / none.wallMillis, { atMost: 1.5 })
}

export const queued = async ({ rounds }) => {
  const results = await interleaved(["10000", "100000"], rounds, (count) =>
    runWorker("queued", { count: Number(count) }, ["--expose-gc"])
  )
  show(
    "Queued requests, half cancelled by tag",
    results,
    (it) => `${it.microsEach.toFixed(0)} µs and ${it.bytesEach.toFixed(0)} bytes each`
  )
  const [few, many] = Object.values(results)
  judge("time for each", many.microsEach / few.microsEach, { atMost: 1.5 })
  judge("bytes for each", many.bytesEach, { atMost: 2000 })
  judge("memory for each", many.bytesEach / few.bytesEach, { atMost: 1.5 })
}

const USUAL_SIZES = { origins: 10_000, identities: 10_000, invalidations: 10_000, pages: 10_000, downloads: 1000 }

export const proportion = async ({ rounds }) => {
  for (const [kind, usual] of Object.entries(USUAL_SIZES)) {
    const results = await interleaved([String(usual), String(10 * usual)], rounds, (count) =>
      runWorker("proportion", { kind, count: Number(count), directory: temporaryFolder() }, ["--expose-gc"])
    )
    show(
      `By the number of ${kind}`,
      results,
      (it) => `${it.microsEach.toFixed(0)} µs each, ${it.mib.toFixed(1)} MiB held`
    )
    const [few, many] = Object.values(results)
    judge("processor time for each", many.microsEach / few.microsEach, { atMost: 1.5 })
    // Below a MiB, the heap's own noise would decide.
    judge("memory for each", many.mib / 10 / Math.max(1, few.mib), { atMost: 1.5 })
  }
}
