import { Context, Effect, Layer } from "effect"
import { Cache } from "effect-volley"

/** A Cache layer's service, for the length of the test. */
export const openCache = (layer) => Effect.map(Layer.build(layer), Context.get(Cache.Cache))

export const keyOf = (name, partition = "") => ({ name, partition })

export const responseOf = (body, changes = {}) => ({
  status: 200,
  statusText: "OK",
  headers: { "cache-control": "max-age=60" },
  setCookies: [],
  body: Buffer.from(body),
  requestedAt: 1,
  receivedAt: 2,
  variant: "",
  headOnly: false,
  invalidated: false,
  ...changes
})

export const entryOf = (body, asOf = 1) => ({ responses: [responseOf(body)], asOf, usefulUntil: 60_000 })

/** The text of the newest response under a key, or undefined. */
export const bodyAt = (cache, key) =>
  Effect.map(cache.get(key), ({ value }) => value && Buffer.from(value.responses[0].body).toString())

/** An entry with its bodies in a form that compares by content alone. */
export const plain = (entry) => ({
  ...entry,
  responses: entry.responses.map((it) => ({ ...it, body: Buffer.from(it.body).toString("hex") }))
})

/** A memory store with no `peek`, whose members `change` may replace, given the plain ones. */
export const storeWith = (change) =>
  Effect.map(openCache(Cache.layerMemory()), ({ get, keys, remove, set }) => {
    const memory = { get, keys, remove, set }
    return { memory, layer: Layer.succeed(Cache.Cache, { ...memory, ...change(memory) }) }
  })
