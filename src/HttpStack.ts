/** One HTTP exchange: no retry, no redirect, no decoding. */
import type { HttpClient } from "@effect/platform/HttpClient"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import { type Configurable, configurable } from "./internal/configurable.js"
import { makeDispatcher, maxHeaderBytesOf, type Options, type Proxies } from "./internal/stack/dispatcher.js"
import { type Incoming, type Outgoing, TransportError } from "./internal/stack/exchange.js"
import type { Tls } from "./internal/stack/tls.js"
import { sendWithUndici } from "./internal/stack/undici.js"
import type { InvalidRequestError } from "./VolleyError.js"

export { makeDispatcher, TransportError }
export type { Incoming, Options, Outgoing, Proxies, Tls }

/** What an HttpStack layer provides. */
export interface Service {
  /** Succeeds when the response's headers have come. Interrupting it aborts the exchange. */
  readonly send: (request: Outgoing) => Effect.Effect<Incoming, TransportError>
}

/** The tag of the HttpStack service. */
export class HttpStack extends Context.Tag("effect-volley/HttpStack")<HttpStack, Service>() {}

/** The default stack: undici, with keep-alive, HTTP/2 over TLS and proxies. Use it as it is, or call it with options. */
export const layerUndici: Configurable<Options, HttpStack, InvalidRequestError> = configurable((options = {}) =>
  Layer.scoped(
    HttpStack,
    Effect.map(makeDispatcher(options), (dispatcher) => ({
      send: sendWithUndici(dispatcher, maxHeaderBytesOf(options))
    }))
  )
)

/** A stack over any platform `HttpClient`, which then decides about TLS and proxies; see `makeDispatcher`. */
export const layerHttpClient: Layer.Layer<HttpStack, never, HttpClient> = Layer.effect(
  HttpStack,
  // Loaded on demand, to keep the platform's client modules out of every other program's start-up.
  Effect.promise(() => import("./internal/stack/platform.js")).pipe(
    Effect.flatMap(({ sendWithClient }) => sendWithClient),
    Effect.map((send) => ({ send }))
  )
)
