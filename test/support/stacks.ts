import { FetchHttpClient } from "@effect/platform"
import { NodeHttpClient } from "@effect/platform-node"
import { Effect, Layer } from "effect"
import { HttpStack } from "effect-volley"
import { fetch } from "undici"

const over = (client) => Layer.provide(HttpStack.layerHttpClient, client)

const fetchThrough = (dispatcher) => (url, init) => fetch(url, { ...init, dispatcher })

/** Every stack, as a function of the options of `layerUndici`. The last two take none. */
export const stacks = {
  undici: (options) => HttpStack.layerUndici(options),
  "the platform's undici client": (options) =>
    over(NodeHttpClient.layerUndiciWithoutDispatcher).pipe(
      Layer.provide(Layer.scoped(NodeHttpClient.Dispatcher, HttpStack.makeDispatcher(options)))
    ),
  "undici's fetch": (options) =>
    over(FetchHttpClient.layer).pipe(
      Layer.provide(Layer.scoped(FetchHttpClient.Fetch, Effect.map(HttpStack.makeDispatcher(options), fetchThrough)))
    ),
  "the platform's node:http client": () => over(NodeHttpClient.layer),
  "the global fetch": () => over(FetchHttpClient.layer)
}

export const configurableStacks = Object.entries(stacks).slice(0, 3)
