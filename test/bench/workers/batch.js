/** One batch of reads from a generator, or the same reads from 32 callers of `execute`. */
import { Effect } from "effect"
import { Request, RequestQueue, Volley } from "effect-volley"
import { check } from "../support/payload.js"

const { count, directory, journal, url, warmUp = 0, way = "batch" } = JSON.parse(process.argv[2])

function* ids(from, length) {
  for (let id = from; id < from + length; id++) yield id
}

const request = (id) => Request.json(`${url}?n=${id}`)

const ways = {
  batch: (items, journal) => RequestQueue.batch(items, { request, journal, onResponse: ({ value }) => check(value) }),
  execute: (items) => {
    const caller = Effect.gen(function* () {
      for (const id of items) check(yield* RequestQueue.execute(request(id)))
    })
    return Effect.all(Array(32).fill(caller), { concurrency: "unbounded" })
  }
}

const liveBytes = () => {
  globalThis.gc?.()
  const { external, heapUsed } = process.memoryUsage()
  return heapUsed + external
}

/** Looks at the memory when the last item has been read, which is when a journal holds the most. */
function* measured(items, result) {
  yield* items
  result.liveMib = liveBytes() / 2 ** 20
}

const result = await Effect.gen(function* () {
  if (warmUp > 0) yield* ways[way](ids(count, warmUp), journal && `${journal}-warm-up`)
  const result = {}
  const startedAt = performance.now()
  const { failed = 0, skipped = 0 } = yield* ways[way](measured(ids(0, count), result), journal)
  const seconds = (performance.now() - startedAt) / 1000
  return { ...result, failed, skipped, seconds, perSecond: count / seconds }
}).pipe(Effect.provide(Volley.layer({ cache: { directory } })), Effect.runPromise)

console.log(JSON.stringify({ ...result, peakMib: process.resourceUsage().maxRSS / 1024 }))
