/** Sends one request and gives its response, with no retries, redirects or decompression. */
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type * as Scope from "effect/Scope"
import type { Dispatcher } from "undici"
import { checked } from "./internal/description/check.js"
import * as Fx from "./internal/effect/index.js"
import { type Configurable, configurable } from "./internal/effect/configurable.js"
import { type Incoming, type Outgoing, TransportError } from "./internal/stack/exchange.js"
import { sendWith } from "./internal/stack/receive.js"
import { asDispatcher } from "./internal/transport/dispatcher.js"
import type { Proxies } from "./internal/transport/proxy.js"
import type { Tls } from "./internal/transport/tls.js"
import { makeTransport, type Options } from "./internal/transport/transport.js"
import type { InvalidRequestError } from "./VolleyError.js"

export { TransportError }
export type { Incoming, Options, Outgoing, Proxies, Tls }

/** What an HttpStack layer provides. */
export interface Service {
  /** Succeeds when the response's headers have come. Interrupting it aborts the request. */
  readonly send: (request: Outgoing) => Effect.Effect<Incoming, TransportError>
}

/** The tag of the HttpStack service. */
export class HttpStack extends Fx.Tag("effect-volley/HttpStack")<HttpStack, Service>() {}

const openTransport = (options: Options) =>
  Effect.acquireRelease(
    checked(() => makeTransport(options)),
    (transport) => Effect.sync(() => transport.destroy())
  )

/** The default stack: HTTP/1.1 on undici, HTTP/2 on Node's own client, and proxies. Use it as it is, or call it with options. */
export const layerUndici: Configurable<Options, HttpStack, InvalidRequestError> = configurable((options = {}) =>
  Fx.layerScoped(
    HttpStack,
    Effect.map(openTransport(options), (transport) => ({ send: sendWith(transport) }))
  )
)

/**
 * The connections of `layerUndici` as an undici dispatcher. Give it to the platform's undici or fetch client to have the
 * same TLS, HTTP/2 and proxy behaviour under `layerHttpClient`.
 */
export const makeDispatcher = (options: Options = {}): Effect.Effect<Dispatcher, InvalidRequestError, Scope.Scope> =>
  Effect.map(openTransport(options), asDispatcher)

/** A stack over any platform `HttpClient`, which then decides about TLS and proxies; see `makeDispatcher`. */
export const layerHttpClient: Layer.Layer<HttpStack, never, Fx.HttpClient> = Layer.effect(
  HttpStack,
  // Loaded on demand, to keep the platform's client modules out of every other program's start-up.
  Effect.promise(() => import("./internal/stack/platform.js")).pipe(
    Effect.flatMap(({ sendWithClient }) => sendWithClient),
    Effect.map((send) => ({ send }))
  )
  // Effect builds a layer once for a whole program, so a second stack would send through the first one's client.
).pipe(Layer.fresh)
