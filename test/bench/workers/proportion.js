/** One kind of load at one size, against a stack in memory. */
import { Effect, Layer, Logger, LogLevel, Stream } from "effect"
import { Cache, HttpStack, Request, RequestQueue, Volley } from "effect-volley"
import assert from "node:assert/strict"
import { join } from "node:path"

const { count, directory, kind } = JSON.parse(process.argv[2])

const heap = () => {
  globalThis.gc()
  return process.memoryUsage().heapUsed
}

// The quota gives the queue something to remember of each origin and identity.
const headers = { "cache-control": "max-age=600", ratelimit: "limit=9999999, remaining=9999999, reset=50" }
const send = ({ url }) => {
  const link = `</${Number(url.pathname.slice(1)) + 1}>; rel="next"`
  return Effect.succeed({ status: 200, headers: { ...headers, link }, body: Buffer.from("x") })
}

const each = (length, run, concurrency = 32) =>
  Effect.forEach(Array(length).keys(), run, { concurrency, discard: true })
const get = (url, options) => RequestQueue.execute(Request.text(url, options))

/** Each calls `look` at the moment when it holds the most. */
const loads = {
  origins: (length, look) =>
    Effect.zipRight(
      each(length, (n) => get(`https://${n}.test/0`)),
      look
    ),
  identities: (length, look) =>
    Effect.zipRight(
      each(length, (n) => get("https://a.test/0", { headers: { authorization: `${n}` } })),
      look
    ),
  invalidations: (length, look) =>
    Effect.zipRight(
      each(length, (n) => Effect.zipRight(get(`https://a.test/${n}`), RequestQueue.invalidate(`https://a.test/${n}`))),
      look
    ),
  pages: (length, look) =>
    RequestQueue.pages(Request.text("https://a.test/1"), { maxPages: length }).pipe(
      Stream.runForEach(({ url }) => (url.endsWith(`/${length}`) ? look : Effect.void))
    ),
  downloads: (length, look) =>
    Effect.gen(function* () {
      yield* RequestQueue.pause
      const download = (n) =>
        RequestQueue.download(Request.bytes(`https://a.test/${n}`), join(directory, `${length}-${n}`))
      const all = yield* Effect.fork(each(length, download, "unbounded"))
      yield* Effect.all([Effect.sleep(length / 20), look, RequestQueue.resume, all])
    })
}

const round = (length) =>
  Effect.gen(function* () {
    const [before, startedAt] = [heap(), process.cpuUsage()]
    let bytes
    yield* loads[kind](
      length,
      Effect.sync(() => (bytes = heap() - before))
    )
    const { system, user } = process.cpuUsage(startedAt)
    assert.notEqual(bytes, undefined)
    return { microsEach: (system + user) / length, mib: bytes / 2 ** 20 }
  }).pipe(
    Effect.provide(
      Volley.layer({
        cache: Cache.layerMemory({ maxBytes: 2 ** 20 }),
        stack: Layer.succeed(HttpStack.HttpStack, { send })
      })
    ),
    Logger.withMinimumLogLevel(LogLevel.Error),
    Effect.runPromise
  )

await round(Math.min(count, 2000))
console.log(JSON.stringify(await round(count)))
