/** Each client as `run(urls)`: 32 callers take the URLs in turn, parse the JSON and check it. */
import { body, check } from "./payload.js"

const CALLERS = 32

const withPromises = (get) => async (urls) => {
  const rest = urls.values()
  const caller = async () => {
    for (const url of rest) check(await get(url))
  }
  await Promise.all(Array.from({ length: CALLERS }, caller))
}

const withEffect = async (layer, get, finish) => {
  const { Effect, ManagedRuntime } = await import("effect")
  const runtime = ManagedRuntime.make(layer)
  await runtime.runtime()
  return (urls) => {
    const rest = urls.values()
    const caller = Effect.gen(function* () {
      for (const url of rest) check(yield* get(url))
    })
    const all = Effect.all(Array(CALLERS).fill(caller), { concurrency: "unbounded" })
    return runtime.runPromise(Effect.zipRight(all, finish ?? Effect.void))
  }
}

const agent = async () => new (await import("node:http")).Agent({ keepAlive: true, maxSockets: CALLERS })

/** `cache` is effect-volley's option. Each peer has the one store that it comes with. */
export const clients = {
  "effect-volley": async (cache) => {
    const { Request, RequestQueue, Volley } = await import("effect-volley")
    // Writes go on behind the callers, so the clock runs until they are done.
    return withEffect(Volley.layer({ cache }), (url) => RequestQueue.execute(Request.json(url)), RequestQueue.awaitIdle)
  },
  undici: async () => {
    const { Agent, cacheStores, interceptors, request } = await import("undici")
    const store = new cacheStores.MemoryCacheStore({ maxCount: 100_000 })
    const dispatcher = new Agent().compose(interceptors.cache({ store, type: "private" }))
    return withPromises(async (url) => (await request(url, { dispatcher })).body.json())
  },
  "axios-cache-interceptor": async () => {
    const [{ default: axios }, { buildMemoryStorage, setupCache }] = [
      await import("axios"),
      await import("axios-cache-interceptor")
    ]
    const storage = buildMemoryStorage(false, false, 100_000)
    const client = setupCache(axios.create({ httpAgent: await agent() }), { storage, cacheTakeover: false })
    return withPromises(async (url) => (await client.get(url)).data)
  },
  got: async () => {
    const { default: got } = await import("got")
    // Its cache warns of a listener leak on every request.
    console.warn = () => {}
    const client = got.extend({ cache: new Map(), cacheOptions: { shared: false }, agent: { http: await agent() } })
    return withPromises((url) => client(url).json())
  },
  "make-fetch-happen": async ({ directory }) => {
    const { default: fetch } = await import("make-fetch-happen")
    return withPromises(async (url) => (await fetch(url, { cachePath: directory, maxSockets: CALLERS })).json())
  },
  "platform HttpClient": async () => {
    const [{ Effect }, { HttpClient }] = [await import("effect"), await import("@effect/platform")]
    const { NodeHttpClient } = await import("@effect/platform-node")
    return withEffect(NodeHttpClient.layerUndici, (url) => Effect.flatMap(HttpClient.get(url), (it) => it.json))
  },
  "JSON.parse alone": async () => withPromises(() => JSON.parse(body))
}
