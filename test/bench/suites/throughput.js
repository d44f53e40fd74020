import assert from "node:assert/strict"
import { rmSync } from "node:fs"
import { interleaved, judge, runWorker, temporaryFolder } from "../support/system.js"

const US = "effect-volley"
const [UNDICI, AXIOS, GOT, MFH] = ["undici", "axios-cache-interceptor", "got", "make-fetch-happen"]
const PLATFORM = "platform HttpClient"
const PARSE = "JSON.parse alone"
const ALL = 1e9

// `counts` gives each client enough requests for a second or more. `hits` is what the origin must see of `total`.
const works = {
  memory: {
    title: "Fresh hit in memory",
    input: { url: "/fresh", distinct: 1000, cache: {} },
    counts: { [US]: 200_000, [UNDICI]: 30_000, [AXIOS]: 50_000, [GOT]: 6000, [PARSE]: 200_000 },
    hits: (_, client) => (client === PARSE ? 0 : 1000),
    targets: [[2, UNDICI, AXIOS, GOT]]
  },
  disk: {
    title: "Hit on disk, in a new process, no memory tier",
    input: { url: "/fresh", distinct: 5000, cache: { memoryBytes: 0 }, warmUp: 0 },
    counts: { [US]: 5000, [MFH]: 5000 },
    filled: true,
    hits: () => 0,
    targets: [[5, MFH]]
  },
  uncacheable: {
    title: "Uncacheable request",
    input: { url: "/never", distinct: ALL, cache: {} },
    counts: { [US]: 20_000, [UNDICI]: 20_000, [PLATFORM]: 12_000, [AXIOS]: 5000, [GOT]: 5000, [MFH]: 5000 },
    hits: (total) => total,
    targets: [
      [1.3, PLATFORM],
      [2, GOT]
    ]
  },
  revalidation: {
    title: "304 revalidation, memory cache",
    input: { url: "/check", distinct: 1000, cache: "memory" },
    counts: { [US]: 20_000, [UNDICI]: 20_000, [AXIOS]: 5000, [GOT]: 3000, [MFH]: 2000 },
    hits: (total) => total,
    // undici drops its entry when a 304 repeats this Cache-Control, so it gets 304s without one.
    paths: { [UNDICI]: "/check-bare" },
    resent: 1000,
    targets: [[2, AXIOS, GOT, MFH]]
  },
  store: {
    title: "Fetch and store on disk",
    input: { url: "/fresh", distinct: ALL, cache: {} },
    counts: { [US]: 8000, [MFH]: 3000 },
    hits: (total) => total,
    targets: [[2.5, MFH]]
  }
}

const suiteOf =
  (work) =>
  async ({ only, origin, rounds }) => {
    const names = Object.keys(work.counts).filter((name) => only === undefined || name === only)
    const folders = Object.fromEntries(names.map((name) => [name, temporaryFolder()]))
    const inputOf = (client) => {
      const count = work.counts[client]
      return {
        client,
        count,
        warmUp: Math.max(1000, count / 2),
        ...work.input,
        url: origin.url + (work.paths?.[client] ?? work.input.url),
        directory: folders[client]
      }
    }
    if (work.filled) for (const client of names) await runWorker("throughput", inputOf(client))

    const results = await interleaved(names, rounds, async (client) => {
      const input = inputOf(client)
      if (!work.filled) rmSync(input.directory, { recursive: true, force: true })
      const before = await origin.count()
      const result = await runWorker("throughput", input)
      const after = await origin.count()
      assert.equal(
        after.hits - before.hits,
        work.hits(input.warmUp + input.count, client),
        `${client}: hits at the origin`
      )
      assert.equal(after.resent - before.resent, work.resent ?? 0, `${client}: bodies where a 304 was due`)
      return result
    })

    console.log(`${work.title}, thousands a second`)
    for (const name of names)
      console.log(`  ${name.padEnd(26)}${(results[name].perSecond / 1000).toFixed(1).padStart(7)}`)
    for (const [atLeast, ...peers] of only === undefined ? work.targets : []) {
      const [best] = peers.toSorted((a, b) => results[b].perSecond - results[a].perSecond)
      judge(`times ${best}`, results[US].perSecond / results[best].perSecond, { atLeast })
    }
  }

export const throughput = Object.fromEntries(Object.entries(works).map(([name, work]) => [name, suiteOf(work)]))
