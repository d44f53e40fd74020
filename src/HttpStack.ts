/** One HTTP exchange: no retry, no redirect, no decoding. */
import type { HttpClient } from "@effect/platform/HttpClient"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type * as Scope from "effect/Scope"
import type { Dispatcher } from "undici"
import { type Configurable, configurable } from "./internal/configurable.js"
import { maxHeaderBytesOf, openDispatcher, type Options, type Proxies } from "./internal/stack/dispatcher.js"
import { type Incoming, type Outgoing, TransportError } from "./internal/stack/exchange.js"
import { Liveness } from "./internal/stack/liveness.js"
import type { Tls } from "./internal/stack/tls.js"
import { sendWithUndici } from "./internal/stack/undici.js"
import type { InvalidRequestError } from "./VolleyError.js"

export { TransportError }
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
    Effect.gen(function* () {
      const liveness = new Liveness()
      const dispatcher = yield* openDispatcher(options, (socket) => liveness.onConnect(socket))
      return { send: sendWithUndici(dispatcher, maxHeaderBytesOf(options), liveness) }
    })
  )
)

/**
 * The undici dispatcher that `layerUndici` would use. Give it to the platform's undici or fetch client to have the same
 * TLS, HTTP/2 and proxy behaviour under `layerHttpClient`.
 */
export const makeDispatcher = (options: Options = {}): Effect.Effect<Dispatcher, InvalidRequestError, Scope.Scope> =>
  openDispatcher(options, () => {})

/** A stack over any platform `HttpClient`, which then decides about TLS and proxies; see `makeDispatcher`. */
export const layerHttpClient: Layer.Layer<HttpStack, never, HttpClient> = Layer.effect(
  HttpStack,
  // Loaded on demand, to keep the platform's client modules out of every other program's start-up.
  Effect.promise(() => import("./internal/stack/platform.js")).pipe(
    Effect.flatMap(({ sendWithClient }) => sendWithClient),
    Effect.map((send) => ({ send }))
  )
)
