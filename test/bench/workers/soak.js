import { Effect, Layer, Logger, LogLevel, Schedule } from "effect"
import { Cache, Request, RequestQueue, RetryPolicy, Volley } from "effect-volley"
import { readdirSync } from "node:fs"

const { count, directory, leaks, origins } = JSON.parse(process.argv[2])
const STAGES = 10
const CALLERS = 100
const USERS = [{ cookie: "ada" }, { cookie: "bob" }, { "x-api-key": "cy" }, { "x-api-key": "di" }]
const leaked = []
let hangs = 0
const outcomes = {}
const samples = []

let seed = 2
const random = (below) => (seed = (seed * 48271) % 2147483647) % below

const requestFor = ({ headers, id }) => {
  const priority = ["high", "normal", "low"][random(3)]
  return Request.json(`${origins[random(2)]}/${id}`, { headers, priority, tag: random(1000) })
}

/** Half of the requests go to a few URLs, which hit and merge. The rest keep the cache evicting. */
const drawItem = () => {
  const id = random(2) ? random(50) : random(50_000)
  // A planted leak, small and late, for the judge to find.
  if (leaks && samples.length >= STAGES - 2) leaked.push(Array(16).fill(id))
  return { id, headers: USERS[random(USERS.length)] }
}

const outcomeOf = ({ source, value }, { headers, id }) => {
  const [user] = Object.values(headers)
  return value.id === id && value.user === user && value.pad.length === id % 2000 ? source : "wrong"
}

const note = (outcome) => {
  outcomes[outcome] = (outcomes[outcome] ?? 0) + 1
}

const ask = Effect.suspend(() => {
  const item = drawItem()
  const judged = Effect.match(RequestQueue.response(requestFor(item)), {
    onSuccess: (response) => outcomeOf(response, item),
    onFailure: ({ _tag }) => _tag
  })
  const fate = random(200)
  if (fate === 0) return Effect.zipRight(RequestQueue.cancel(random(1000)), judged)
  return fate === 1 ? Effect.race(judged, Effect.delay(Effect.succeed("interrupted"), 1)) : judged
}).pipe(Effect.map(note))

const batchOf = (length) =>
  RequestQueue.batch(Array.from({ length }, drawItem), {
    request: requestFor,
    onResponse: (response, item) => note(outcomeOf(response, item)),
    onError: ({ _tag }) => note(_tag),
    onProgress: () => {},
    journal: `${directory}/journal-${samples.length}`
  })

/** An item's one step is a POST now and then, so that writes are recorded too. */
const runItem = (item, { emit, step }) => {
  const request = random(10) === 0 ? Request.withOptions(requestFor(item), { method: "POST" }) : requestFor(item)
  const judged = Effect.map(RequestQueue.response(request), (response) => outcomeOf(response, item))
  return Effect.flatMap(step("ask", judged), (outcome) => {
    note(outcome)
    return emit(outcome)
  })
}

const forEachOf = (length) =>
  RequestQueue.forEach(Array.from({ length }, drawItem), runItem, {
    onError: ({ _tag }) => note(_tag),
    journal: `${directory}/steps-${samples.length}`,
    output: `${directory}/rows-${samples.length}`
  })

const stage = Effect.gen(function* () {
  // A sixth of each stage is a batch, and a sixth a forEach. They run beside the callers.
  const length = count / STAGES / 6
  const caller = Effect.repeatN(ask, (4 * length) / CALLERS - 1)
  yield* Effect.all([...Array(CALLERS).fill(caller), batchOf(length), forEachOf(length)], { concurrency: "unbounded" })
  yield* RequestQueue.awaitIdle
  // Buffers and closed connections are released only some time after the collection that finds them.
  for (let round = 0; round < 3; round++) yield* Effect.delay(Effect.sync(globalThis.gc), 200)
  const { external, heapUsed } = process.memoryUsage()
  samples.push({ heapMib: (heapUsed + external) / 2 ** 20, descriptors: readdirSync("/dev/fd").length })
})

/** A disk, one of whose reads or writes now and then never ends. */
const hanging = Layer.effect(
  Cache.Cache,
  Effect.map(Cache.Cache, ({ get, keys, remove, set }) => {
    const atTimes =
      (operation) =>
      (...args) =>
        random(20_000) === 0 ? (hangs++, Effect.never) : operation(...args)
    return { get: atTimes(get), set: atTimes(set), keys, remove }
  })
).pipe(Layer.provide(Cache.layerDisk({ directory: `${directory}/cache`, maxBytes: 16 * 2 ** 20 })))

const cache = Cache.layerTiered(hanging, { memoryBytes: 4 * 2 ** 20 })
const authenticator = { origins, getToken: Effect.sync(() => String(Date.now())) }
const retry = RetryPolicy.make({ timeout: 250, schedule: Schedule.spaced(5), maxRetries: 2 })
const pending = await Effect.zipRight(
  Effect.repeatN(stage, STAGES - 1),
  RequestQueue.cancelWhere(() => true)
).pipe(
  Effect.provide(Volley.layer({ retry, cache, authenticator })),
  Logger.withMinimumLogLevel(LogLevel.Error),
  Effect.runPromise
)
console.log(JSON.stringify({ outcomes, samples, pending, hangs, leaked: leaked.length }))
