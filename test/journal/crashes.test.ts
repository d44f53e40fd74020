/** Real processes that are killed, or run out of disk, part way through a batch. */
import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { existsSync, readFileSync } from "node:fs"
import { join } from "node:path"
import { range, seededRandom } from "../support/batch.js"
import { serve } from "../support/origin.js"
import { launchScript, temporaryFolder } from "../support/system.js"

const ITEMS = 400

/** Appends each outcome to a file, or prints it if `prints` is set. SIGINT stops it. */
const scriptFor = (url, folder, method, prints = false) => `
  import { appendFileSync } from "node:fs"
  import { Client, Request } from "effect-volley"
  const stop = new AbortController()
  process.on("SIGINT", () => stop.abort())
  const note = (line) => ${prints} ? console.log(line) : appendFileSync(${JSON.stringify(join(folder, "out"))}, line + "\\n")
  await Client.make({ cache: "none", proxy: false, perOrigin: { concurrency: 8 }, shutdownGrace: "1 minute" })
    .batch(Array(${ITEMS}).keys(), {
      request: (id) => Request.text("${url}/" + id, { method: "${method}" }),
      onResponse: (_, id) => note("ok " + id),
      onError: (error, id) => note(error._tag + " " + id),
      journal: ${JSON.stringify(join(folder, "journal"))},
      signal: stop.signal
    })
    .catch((error) => console.log("ended by " + (error._tag ?? error.name) + ": " + error.message))`

const idsOf = (text, tag) =>
  new Set([...text.matchAll(new RegExp(`^${tag} (\\d+)$`, "gm"))].map(([, id]) => Number(id)))

/** Runs the job, and gives it this signal after a random number of requests, so many times. Then it runs to its end. */
const runInterrupted = (method, signal, interruptions, seed) =>
  Effect.gen(function* () {
    const random = seededRandom(seed)
    const folder = yield* temporaryFolder
    const carriedOut = []
    let onHit = () => {}
    const origin = yield* serve(({ path }, response) => {
      const isRefused = random(40) === 0
      if (!isRefused) carriedOut.push(Number(path.slice(1)))
      onHit()
      setTimeout(() => response.writeHead(isRefused ? 429 : 200, { "retry-after-ms": "5" }).end(), random(4))
    })

    for (let run = 0; run <= interruptions; run++) {
      const { child, ended } = yield* launchScript(scriptFor(origin.url, folder, method))
      let hitsLeft = run < interruptions ? 1 + random(60) : Infinity
      const delayMillis = random(3)
      onHit = () => {
        hitsLeft--
        if (hitsLeft === 0) setTimeout(() => child.kill(signal), delayMillis)
      }
      const { code, stdout } = yield* ended
      if (run === interruptions) expect([code, stdout]).toEqual([0, ""])
    }
    const out = readFileSync(join(folder, "out"), "utf8")
    expect(existsSync(join(folder, "journal.lock"))).toBe(false)
    return { carriedOut, ok: idsOf(out, "ok"), inDoubt: idsOf(out, "InDoubtError") }
  })

const sorted = (ids) => [...ids].sort((a, b) => a - b)
const SLOW = { timeout: 240_000 }

it.scopedLive(
  "writes that are killed at random moments are never carried out twice, and each is done or in doubt",
  () =>
    Effect.gen(function* () {
      const { carriedOut, inDoubt, ok } = yield* runInterrupted(
        "POST",
        "SIGKILL",
        5,
        Number(process.env.CRASH_SEED ?? 1)
      )
      expect(sorted(carriedOut)).toEqual(sorted(new Set(carriedOut)))
      expect(sorted(new Set([...ok, ...inDoubt]))).toEqual(range(ITEMS))
      expect([...ok].filter((id) => !carriedOut.includes(id))).toEqual([])
    }),
  SLOW
)

it.scopedLive(
  "reads that are killed at random moments all get their answers",
  () =>
    Effect.gen(function* () {
      const { carriedOut, inDoubt, ok } = yield* runInterrupted("GET", "SIGKILL", 2, 2)
      expect([sorted(ok), inDoubt.size]).toEqual([range(ITEMS), 0])
      // A kill loses the 8 on the wire and the few that wait for their callbacks, but never a whole run.
      expect(carriedOut.length).toBeLessThan(ITEMS + 2 * 80)
    }),
  SLOW
)

it.scopedLive(
  "writes that get Ctrl-C at random moments are each carried out once, and none is in doubt",
  () =>
    Effect.gen(function* () {
      const { carriedOut, inDoubt, ok } = yield* runInterrupted("POST", "SIGINT", 3, 3)
      expect([sorted(carriedOut), sorted(ok), inDoubt.size]).toEqual([range(ITEMS), range(ITEMS), 0])
    }),
  SLOW
)

it.scopedLive(
  "a full disk stops the batch before any write that it cannot record, and the next run goes on",
  () =>
    Effect.gen(function* () {
      const folder = yield* temporaryFolder
      const origin = yield* serve((_, response) => response.end())
      const source = scriptFor(origin.url, folder, "POST", true)
      // A limit on the size of files stands in for a full disk, which a test cannot make without privileges.
      const first = yield* (yield* launchScript(source, { limit: "-f 8" })).ended
      expect(first.stdout).toContain(`ended by FileError: cannot write the journal ${join(folder, "journal")}`)
      expect(idsOf(first.stdout, "ok").size).toBe(origin.hits.length)

      const second = yield* (yield* launchScript(source)).ended
      expect(sorted(origin.hits.map(({ path }) => Number(path.slice(1))))).toEqual(range(ITEMS))
      expect(sorted(idsOf(first.stdout + second.stdout, "ok"))).toEqual(range(ITEMS))
    }),
  SLOW
)

it.scopedLive(
  "a journal that another process is using is refused, and nothing is sent",
  () =>
    Effect.gen(function* () {
      const folder = yield* temporaryFolder
      const silent = yield* serve(() => {})
      const other = yield* serve((_, response) => response.end())
      const { child } = yield* launchScript(scriptFor(silent.url, folder, "POST"))
      yield* silent.awaitHits(1)
      const { stdout } = yield* (yield* launchScript(scriptFor(other.url, folder, "POST"))).ended
      expect([stdout, other.hits]).toEqual([
        expect.stringContaining(`another run is using it: process ${child.pid}`),
        []
      ])
    }),
  SLOW
)
