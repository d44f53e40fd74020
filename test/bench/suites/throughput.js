import assert from "node:assert/strict"
import { rmSync } from "node:fs"
import { TOKEN } from "../support/payload.js"
import { interleaved, judge, runWorker, temporaryFolder } from "../support/system.js"

const US = "effect-volley"
const [UNDICI, AXIOS, GOT, MFH] = ["undici", "axios-cache-interceptor", "got", "make-fetch-happen"]
const SQLITE = "undici on SQLite"
const KY = "ky"
const PLATFORM = "platform HttpClient"
const [TRACED, FETCH, LAYER, GLOBAL] = ["effect-volley, traced", "Client.fetch", "layerHttpClient", "the global fetch"]
const OURS = [US, TRACED, FETCH, LAYER]
const PARSE = "JSON.parse alone"
const ALL = 1e9

// The short one is for stores, and for make-fetch-happen.
const WARM_UP = 12_000
const SHORT_WARM_UP = 1500

// `counts` gives each client enough requests for a second or more. `hits` is what the origin must see of `total`.
const works = {
  memory: {
    title: "Fresh hit in memory",
    input: { url: "/fresh", distinct: 1000, cache: {} },
    counts: {
      [US]: 200_000,
      [TRACED]: 50_000,
      [FETCH]: 30_000,
      [UNDICI]: 30_000,
      [AXIOS]: 50_000,
      [GOT]: 6000,
      [PARSE]: 200_000
    },
    hits: (_, client) => (client === PARSE ? 0 : 1000),
    targets: [
      [US, 2.5, UNDICI, AXIOS],
      [FETCH, 1.3, UNDICI]
    ]
  },
  disk: {
    title: "Hit on disk, no memory tier",
    input: { url: "/fresh", distinct: 5000, cache: { memoryBytes: 0 } },
    counts: { [US]: 30_000, [SQLITE]: 15_000, [MFH]: 3500 },
    filled: true,
    hits: () => 0,
    targets: [
      [US, 2.5, SQLITE],
      [US, 10, MFH]
    ]
  },
  uncacheable: {
    title: "Uncacheable request",
    input: { url: "/never", distinct: ALL, cache: {} },
    counts: {
      [US]: 20_000,
      [TRACED]: 12_000,
      [FETCH]: 12_000,
      [LAYER]: 12_000,
      [UNDICI]: 20_000,
      [GLOBAL]: 10_000,
      [PLATFORM]: 12_000,
      [AXIOS]: 5000,
      [GOT]: 5000,
      [KY]: 5000,
      [MFH]: 5000
    },
    hits: (total) => total,
    targets: [
      [US, 0.75, UNDICI],
      [US, 1.3, PLATFORM],
      [US, 2, GOT],
      [FETCH, 1, GLOBAL],
      [LAYER, 1.5, PLATFORM]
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
    targets: [
      [US, 0.9, UNDICI],
      [US, 2, AXIOS, GOT, MFH]
    ]
  },
  store: {
    title: "Fetch and store on disk",
    input: { url: "/fresh", distinct: ALL, cache: {}, warmUp: SHORT_WARM_UP },
    counts: { [US]: 8000, [SQLITE]: 6000, [MFH]: 3000 },
    hits: (total) => total,
    targets: [
      [US, 0.9, SQLITE],
      [US, 2, MFH]
    ]
  },
  tls: {
    title: "TLS, HTTP/2 where the client has it, 30 KB of gzipped JSON and a token",
    input: { url: "/large", distinct: ALL, cache: {}, headers: TOKEN, warmUp: 2000 },
    counts: { [US]: 4000, [FETCH]: 4000, [UNDICI]: 4000, [GLOBAL]: 3000, [AXIOS]: 2000, [GOT]: 2000 },
    hits: (total) => total,
    targets: [[US, 1, UNDICI, GLOBAL, AXIOS, GOT]]
  }
}

const suiteOf =
  (work) =>
  async ({ beside, only, origin, rounds }) => {
    const base = work.input.headers ? origin.secureUrl : origin.url
    if (base === undefined) return console.log(`${work.title}: this suite needs nginx`)
    const clients = Object.keys(work.counts).filter((name) => only?.includes(name) ?? true)
    const runners = Object.fromEntries(clients.map((client) => [client, { client }]))
    for (const [label, checkout] of Object.entries(beside)) {
      for (const client of clients.filter((it) => OURS.includes(it)))
        runners[`${client} (${label})`] = { client, checkout }
    }
    const names = Object.keys(runners)
    const run = (name) => runWorker("throughput", inputOf(name), [], runners[name].checkout)
    const folders = Object.fromEntries(names.map((name) => [name, temporaryFolder()]))
    const inputOf = (name) => {
      const { client } = runners[name]
      const count = work.counts[client]
      return {
        client,
        count,
        warmUp: client === MFH ? SHORT_WARM_UP : WARM_UP,
        ...work.input,
        url: base + (work.paths?.[client] ?? work.input.url),
        directory: folders[name]
      }
    }
    if (work.filled) for (const name of names) await run(name)

    const results = await interleaved(names, rounds, async (name) => {
      const input = inputOf(name)
      const { client } = input
      if (!work.filled) rmSync(input.directory, { recursive: true, force: true })
      const before = await origin.count()
      const result = await run(name)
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
      console.log(`  ${name.padEnd(36)}${(results[name].perSecond / 1000).toFixed(1).padStart(7)}`)
    for (const [ours, atLeast, ...all] of work.targets) {
      const peers = all.filter((it) => it in results)
      if (peers.length === 0 || !(ours in results)) continue
      const [best] = peers.toSorted((a, b) => results[b].perSecond - results[a].perSecond)
      judge(`${ours}, times ${best}`, results[ours].perSecond / results[best].perSecond, { atLeast })
    }
  }

export const throughput = Object.fromEntries(Object.entries(works).map(([name, work]) => [name, suiteOf(work)]))
