/** Real processes that are killed, or run out of disk, part way through `forEach`. The server keeps a ledger. */
import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { readFileSync, writeFileSync } from "node:fs"
import { join } from "node:path"
import { range, seededRandom } from "../support/batch.js"
import { serve } from "../support/origin.js"
import { launchScript, temporaryFolder } from "../support/system.js"

const ITEMS = 80
const SEED = Number(process.env.CRASH_SEED ?? 1)
const SLOW = { timeout: 240_000 }
const FIRST_LINE = '"from before"'

/** Creates a parent and its child for each item, emits their numbers, and prints how it ended. */
const scriptFor = (url, folder, { padding = 0, reconciles = true }) => `
  import { Client, Request } from "effect-volley"
  const client = Client.make({ baseUrl: "${url}", cache: "none", proxy: false, shutdownGrace: "1 minute" })
  const errors = []
  const job = async (id, { emit, step }) => {
    const create = (name, path) =>
      step(name, () => client.execute(Request.json(path, { method: "POST" })), {
        reconcile: ${reconciles} ? () => client.execute(Request.json(path)) : undefined
      })
    const parent = await create("parent", "/parent/" + id)
    const child = await create("child", "/child-of/" + parent)
    emit([id, parent, child, "é".repeat(${padding})])
  }
  const ending = await client
    .forEach(Array(${ITEMS}).keys(), job, {
      concurrency: 8,
      journal: ${JSON.stringify(join(folder, "journal"))},
      output: ${JSON.stringify(join(folder, "rows"))},
      onError: (error) => errors.push(error._tag)
    })
    .catch((error) => error._tag + ": " + error.message)
  console.log(JSON.stringify({ ending, errors }))`

/** A POST adds its path to the ledger and gets its number there. A GET finds that number. */
const setUp = (seed, options = {}) =>
  Effect.gen(function* () {
    const random = seededRandom(seed)
    const folder = yield* temporaryFolder
    writeFileSync(join(folder, "rows"), `${FIRST_LINE}\n`)
    const ledger = []
    let onHit = () => {}
    const origin = yield* serve(({ method, path }, response) => {
      onHit()
      if (random(40) === 0) return response.writeHead(429, { "retry-after-ms": "5" }).end()
      if (method === "POST") ledger.push(path)
      const number = ledger.includes(path) ? ledger.indexOf(path) : null
      setTimeout(() => response.end(JSON.stringify(number)), random(4))
    })
    const script = scriptFor(origin.url, folder, options)

    /** The server has had all that the process sent once its connections have closed. */
    const awaitQuiet = Effect.promise(() =>
      Promise.all([...origin.sockets].map((socket) => new Promise((resolve) => socket.once("close", resolve))))
    )

    const runKilled = Effect.gen(function* () {
      const { child, ended } = yield* launchScript(script)
      let hitsLeft = 1 + random(30)
      onHit = () => {
        hitsLeft--
        if (hitsLeft === 0) setTimeout(() => child.kill("SIGKILL"), random(3))
      }
      yield* Effect.zipRight(ended, awaitQuiet)
    })

    const runToEnd = (limit = undefined) =>
      Effect.gen(function* () {
        onHit = () => {}
        const { stdout } = yield* (yield* launchScript(script, { limit })).ended
        yield* awaitQuiet
        return JSON.parse(stdout)
      })

    /** Gives the ids of the rows, each of which must agree with the ledger. */
    const checkedIds = () => {
      expect(new Set(ledger).size).toBe(ledger.length)
      const [first, ...lines] = readFileSync(join(folder, "rows"), "utf8").trimEnd().split("\n")
      expect(first).toBe(FIRST_LINE)
      const rows = lines.map((line) => JSON.parse(line))
      for (const [id, parent, child] of rows) {
        expect([ledger[parent], ledger[child]]).toEqual([`/parent/${id}`, `/child-of/${parent}`])
      }
      return rows.map(([id]) => id).sort((a, b) => a - b)
    }

    return { checkedIds, ledger, runKilled, runToEnd }
  })

it.scopedLive(
  "steps that are killed at random moments and reconciled make one of everything, and each row once",
  () =>
    Effect.gen(function* () {
      const { checkedIds, ledger, runKilled, runToEnd } = yield* setUp(SEED)
      yield* Effect.repeatN(runKilled, 3)
      expect((yield* runToEnd()).errors).toEqual([])
      expect([checkedIds(), ledger.length]).toEqual([range(ITEMS), 2 * ITEMS])
    }),
  SLOW
)

it.scopedLive(
  "without reconcile nothing is made twice, and each item has its row or is in doubt",
  () =>
    Effect.gen(function* () {
      const { checkedIds, runKilled, runToEnd } = yield* setUp(SEED + 1, { reconciles: false })
      yield* Effect.repeatN(runKilled, 1)
      const { errors } = yield* runToEnd()
      const ids = checkedIds()
      expect([new Set(ids).size, errors]).toEqual([ids.length, Array(ITEMS - ids.length).fill("InDoubtError")])
    }),
  SLOW
)

// A limit on the size of files stands in for a full disk. Long rows make the output reach it first.
it.scopedLive.each([
  ["journal", 0, "-f 12"],
  ["output", 1000, "-f 64"]
])("a disk too full for the %s gives a FileError, fails no item, and the next run goes on", ([file, padding, limit]) =>
  Effect.gen(function* () {
    const { checkedIds, ledger, runToEnd } = yield* setUp(SEED + 2, { padding })
    expect(yield* runToEnd(limit)).toEqual({
      ending: expect.stringContaining(`FileError: cannot write the ${file}`),
      errors: []
    })
    expect((yield* runToEnd()).errors).toEqual([])
    expect([checkedIds(), ledger.length]).toEqual([range(ITEMS), 2 * ITEMS])
  })
)
