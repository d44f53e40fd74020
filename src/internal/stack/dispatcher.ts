import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { Socket } from "node:net"
import { Agent, buildConnector, type Dispatcher, EnvHttpProxyAgent, Pool } from "undici"
import type { InvalidRequestError } from "../../VolleyError.js"
import * as check from "../check.js"
import { parseHttpUrl, redactUrl } from "../http/url.js"
import { checkTls, type Tls } from "./tls.js"

/** Proxy URLs by the scheme of the request, in place of the environment's. */
export interface Proxies {
  readonly http?: string | undefined
  /** Default: the one for `http`. */
  readonly https?: string | undefined
  /** Hosts to reach directly, written as in NO_PROXY. Default: that variable. */
  readonly noProxy?: string | undefined
}

/** How connections are made. */
export interface Options {
  readonly tls?: Tls | undefined
  /** One proxy URL for everything, one for each scheme, or false for none. Default: HTTP_PROXY and HTTPS_PROXY. */
  readonly proxy?: string | URL | Proxies | false | undefined
  /** The limit on a response's headers over HTTP/1.1. Default 64 KiB. */
  readonly maxHeaderBytes?: number | undefined
}

export const maxHeaderBytesOf = (options: Options): number => options.maxHeaderBytes ?? 64 * 1024

const fromEnvironment = (name: string) => process.env[name.toLowerCase()] || process.env[name]

const proxyUrl = (text: string | undefined): string => {
  if (!text) return ""
  // "proxy.example.com:3128" is common in the environment, and curl takes it.
  const url = parseHttpUrl(text.includes("://") ? text : `http://${text}`)
  if (url === undefined) throw check.invalid("proxy", "an http or https URL", redactUrl(text))
  return url.href
}

const proxiesOf = ({ proxy }: Options): Proxies => {
  if (proxy === undefined) return { http: fromEnvironment("HTTP_PROXY"), https: fromEnvironment("HTTPS_PROXY") }
  if (proxy === false) return {}
  return typeof proxy === "string" || proxy instanceof URL ? { http: String(proxy) } : proxy
}

type OnConnect = (socket: Socket) => void

const reportingPool = (origin: string | URL, options: Pool.Options, onConnect: OnConnect): Pool => {
  const connect = typeof options.connect === "function" ? options.connect : buildConnector(options.connect)
  return new Pool(origin, {
    ...options,
    connect: (target, done) =>
      connect(target, (...result) => {
        if (result[0] === null) onConnect(result[1])
        done(...result)
      })
  })
}

const build = (options: Options, onConnect: OnConnect): Dispatcher => {
  if (options.tls !== undefined) checkTls(options.tls)
  const { http, https, noProxy = fromEnvironment("NO_PROXY") ?? "" } = proxiesOf(options)
  const settings = {
    factory: (origin: string | URL, given: object) => reportingPool(origin, given, onConnect),
    allowH2: true,
    connect: { ...options.tls, allowH2: true },
    maxHeaderSize: Math.min(check.count("maxHeaderBytes", maxHeaderBytesOf(options), 1), 2 ** 30),
    // The retry policy measures silence, on Effect's clock.
    headersTimeout: 0,
    bodyTimeout: 0
  }
  if (!http && !https) return new Agent(settings)
  return new EnvHttpProxyAgent({
    ...settings,
    httpProxy: proxyUrl(http),
    httpsProxy: proxyUrl(https),
    noProxy,
    proxyTls: { ca: options.tls?.ca },
    // Plain HTTP is forwarded, since most proxies refuse a CONNECT to port 80.
    proxyTunnel: false
  })
}

export const openDispatcher = (
  options: Options,
  onConnect: OnConnect
): Effect.Effect<Dispatcher, InvalidRequestError, Scope.Scope> =>
  Effect.acquireRelease(
    check.checked(() => build(options, onConnect)),
    (dispatcher) => Effect.promise(() => dispatcher.destroy())
  )
