/** Each client as `run(urls)`: 32 callers take the URLs in turn, parse the JSON and check it. */
import { mkdirSync } from "node:fs"
import { join } from "node:path"
import { body, check } from "./payload.js"

const CALLERS = 32

const withPromises = (get) => async (urls) => {
  const rest = urls.values()
  const caller = async () => {
    for (const url of rest) check(await get(url))
  }
  await Promise.all(Array.from({ length: CALLERS }, caller))
}

/** Runs on Effect 3 and 4. */
const withEffect = async (layer, get, finish, around = (effect) => effect) => {
  const { Effect, ManagedRuntime } = await import("effect")
  const runtime = ManagedRuntime.make(layer)
  await runtime.runPromise(Effect.void)
  return (urls) => {
    const rest = urls.values()
    const caller = Effect.gen(function* () {
      for (const url of rest) check(yield* get(url))
    })
    const all = Effect.all(Array(CALLERS).fill(caller), { concurrency: "unbounded" })
    return runtime.runPromise(Effect.andThen(around(all), finish ?? Effect.void))
  }
}

const withHttpClient = async (layer) => {
  const { Effect } = await import("effect")
  const { HttpClient } = await import("@effect/platform").catch(() => import("effect/http"))
  return withEffect(layer, (url) => Effect.flatMap(HttpClient.get(url), (it) => it.json))
}

const withQueue = async ({ cache, headers }, around) => {
  const { Request, RequestQueue, Volley } = await import("effect-volley")
  const get = (url) => RequestQueue.execute(Request.json(url, headers && { headers }))
  // Writes go on behind the callers, so the clock runs until they are done.
  return withEffect(Volley.layer({ cache }), get, RequestQueue.awaitIdle, around)
}

const withFetch = (fetch, headers) => withPromises(async (url) => (await fetch(url, headers && { headers })).json())

const withUndici = async (storeOf, headers) => {
  const { Agent, cacheStores, interceptors, request } = await import("undici")
  const cache = interceptors.cache({ store: storeOf(cacheStores), type: "private" })
  const dispatcher = headers
    ? new Agent({ allowH2: true }).compose(cache, interceptors.decompress())
    : new Agent().compose(cache)
  return withPromises(async (url) => (await request(url, { dispatcher, headers })).body.json())
}

const agentsOf = async () => {
  const options = { keepAlive: true, maxSockets: CALLERS }
  return {
    http: new (await import("node:http")).Agent(options),
    https: new (await import("node:https")).Agent(options)
  }
}

/** `cache` is effect-volley's option. Each peer has a store that it comes with. `headers` come with TLS. */
export const clients = {
  "effect-volley": withQueue,
  "effect-volley, traced": async (options) => withQueue(options, (await import("effect")).Effect.withSpan("bench")),
  "Client.fetch": async ({ cache, headers }) =>
    withFetch((await import("effect-volley")).Client.make({ cache }).fetch, headers),
  layerHttpClient: async ({ cache }) =>
    withHttpClient((await import("effect-volley")).Volley.layerHttpClient({ cache })),
  "the global fetch": ({ headers }) => withFetch(fetch, headers),
  undici: ({ headers }) => withUndici(({ MemoryCacheStore }) => new MemoryCacheStore({ maxCount: 100_000 }), headers),
  "undici on SQLite": ({ cache: { directory } }) => {
    mkdirSync(directory, { recursive: true })
    return withUndici(({ SqliteCacheStore }) => new SqliteCacheStore({ location: join(directory, "cache.db") }))
  },
  ky: async ({ headers }) => {
    const client = (await import("ky")).default.create({ headers })
    return withPromises((url) => client(url).json())
  },
  "axios-cache-interceptor": async ({ headers }) => {
    const [{ default: axios }, { buildMemoryStorage, setupCache }] = [
      await import("axios"),
      await import("axios-cache-interceptor")
    ]
    const [storage, agents] = [buildMemoryStorage(false, false, 100_000), await agentsOf()]
    const client = setupCache(axios.create({ httpAgent: agents.http, httpsAgent: agents.https, headers }), {
      storage,
      cacheTakeover: false
    })
    return withPromises(async (url) => (await client.get(url)).data)
  },
  got: async ({ headers }) => {
    const { default: got } = await import("got")
    // Its cache warns of a listener leak on every request.
    console.warn = () => {}
    const options = headers
      ? { headers, http2: true }
      : { cache: new Map(), cacheOptions: { shared: false }, agent: await agentsOf() }
    const client = got.extend(options)
    return withPromises((url) => client(url).json())
  },
  "make-fetch-happen": async ({ cache: { directory } }) => {
    const { default: fetch } = await import("make-fetch-happen")
    return withPromises(async (url) => (await fetch(url, { cachePath: directory, maxSockets: CALLERS })).json())
  },
  "platform HttpClient": async () => withHttpClient((await import("@effect/platform-node")).NodeHttpClient.layerUndici),
  "JSON.parse alone": async () => withPromises(() => JSON.parse(body))
}
