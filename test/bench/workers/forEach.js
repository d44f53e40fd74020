/** One job over items from a generator, through Effect or through a `Client`. */
import { Effect } from "effect"
import { Client, Request, RequestQueue, Volley } from "effect-volley"
import { body, check } from "../support/payload.js"

const input = JSON.parse(process.argv[2])
const { count, directory, job, journal, output, through, url, warmUp = 0, writeEvery = 1 } = input

const read = (id) => Request.json(`${url}/never?n=${id}`)
const write = (id) => Request.json(`${url}/write`, { method: "POST", json: { id } })
const answer = JSON.parse(body)
const asBatch = { request: read, onResponse: ({ value }) => check(value) }

const withEffect = (queue) => {
  const twoSteps = (id, { emit, step }) =>
    Effect.gen(function* () {
      const parent = yield* step("parent", queue.execute(write(id)))
      check(yield* step("child", queue.execute(write(parent.id))))
      if (output !== undefined) yield* emit({ id, parent: parent.id })
    })
  const run = (effect) => Effect.runPromise(Effect.provideService(effect, RequestQueue.RequestQueue, queue))
  return {
    batch: (items) => run(RequestQueue.batch(items, asBatch)),
    read: (items) => run(RequestQueue.forEach(items, (id) => Effect.map(queue.execute(read(id)), check))),
    steps: (items, files) => run(RequestQueue.forEach(items, twoSteps, files))
  }
}

const withClient = (client) => {
  const twoSteps = async (id, { emit, step }) => {
    const create = (of) => (id % writeEvery === 0 ? client.execute(write(of)) : answer)
    const parent = await step("parent", () => create(id))
    check(await step("child", () => create(parent.id)))
    if (output !== undefined) emit({ id, parent: parent.id })
  }
  return {
    batch: (items) => client.batch(items, asBatch),
    read: (items) => client.forEach(items, async (id) => check(await client.execute(read(id)))),
    steps: (items, files) => client.forEach(items, twoSteps, files)
  }
}

let liveBytes

/** Looks at the memory when the last item has been read, which is when a journal holds the most. */
function* ids(from, length) {
  for (let id = from; id < from + length; id++) yield id
  globalThis.gc?.()
  const { external, heapUsed } = process.memoryUsage()
  liveBytes = heapUsed + external
}

const measure = async (jobs) => {
  if (warmUp > 0) await jobs[job](ids(count, warmUp), { journal: journal && `${journal}-warm-up` })
  const startedAt = performance.now()
  const usageBefore = process.cpuUsage()
  const { failed, skipped } = await jobs[job](ids(0, count), { journal, output })
  const seconds = (performance.now() - startedAt) / 1000
  const { system, user } = process.cpuUsage(usageBefore)
  const processorMicros = (system + user) / count
  const peakBytes = process.resourceUsage().maxRSS * 1024
  console.log(
    JSON.stringify({ failed, skipped, seconds, processorMicros, perSecond: count / seconds, liveBytes, peakBytes })
  )
}

// Each write would wait for the disk cache to invalidate its URL, which would hide what the journal costs.
const options = { cache: job === "steps" ? "none" : { directory } }
if (through === "Client") {
  await measure(withClient(Client.make(options)))
} else {
  const measuring = Effect.flatMap(Volley.make(options), (queue) => Effect.promise(() => measure(withEffect(queue))))
  await Effect.runPromise(Effect.scoped(measuring))
}
