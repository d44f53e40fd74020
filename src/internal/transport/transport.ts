/** HTTP/1.1 on undici and HTTP/2 on `node:http2`, as each origin chooses by ALPN. */
import type { Socket } from "node:net"
import * as check from "../description/check.js"
import { knownNames } from "../description/unknownOptions.js"
import { addressOf, parseHttpUrl } from "../http/url.js"
import { Lru } from "../collections/lru.js"
import type { KnownRoute } from "./connections.js"
import { makeDial } from "./dial.js"
import { makePool, type Pool } from "./pool.js"
import { type Proxies, proxiesOf } from "./proxy.js"
import { makeOutageDetector } from "./renewal.js"
import { checkTls, type Tls } from "./tls.js"
import { coded, type Control, type Listener, type WireRequest } from "./wire.js"

/** How connections are made. */
export interface Options {
  readonly tls?: Tls | undefined
  /** One proxy URL for everything, one for each scheme, or false for none. Default: HTTP_PROXY and HTTPS_PROXY. */
  readonly proxy?: string | URL | Proxies | false | undefined
  /** The limit on a response's headers. Default 64 KiB. */
  readonly maxHeaderBytes?: number | undefined
  /** False offers HTTP/1.1 only. Default true: HTTP/2 is used where a server chooses it. */
  readonly http2?: boolean | undefined
}

export interface Transport {
  readonly maxHeaderBytes: number
  send(request: WireRequest, listener: Listener): Control
  /** An HTTP/1.1 socket that no pool knows of, for an upgrade. */
  connect(origin: string): Promise<Socket>
  destroy(error?: Error): void
}

/** How many origins' protocols and TLS sessions outlast their connections. */
const MAX_ROUTES = 100

const spent: Control = { abort: () => {}, resume: () => {} }

export const stackOptions = knownNames<Options>("the stack", { tls: 1, proxy: 1, maxHeaderBytes: 1, http2: 1 })

/** Throws what is wrong with the options. */
export const makeTransport = (options: Options): Transport => {
  stackOptions.note(options)
  if (options.tls !== undefined) checkTls(options.tls)
  const maxHeaderBytes = Math.min(check.count("maxHeaderBytes", options.maxHeaderBytes ?? 64 * 1024, 1), 2 ** 30)
  const { http2 = true } = options
  if (typeof http2 !== "boolean") throw check.invalid("http2", "true or false", http2)
  const proxyFor = proxiesOf(options.proxy)
  const dial = makeDial(options.tls)
  const pools = new Map<string, Pool>()
  const routes = new Lru<KnownRoute>(MAX_ROUTES)
  const closing = new AbortController()

  const routeTo = (origin: string, host?: unknown): KnownRoute => {
    const url = new URL(origin)
    const serverName = addressOf((typeof host === "string" && parseHttpUrl(`http://${host}`)) || url)
    const offersHttp2 = http2 && url.protocol === "https:"
    return {
      url,
      serverName,
      proxy: proxyFor(url),
      offersHttp2,
      multiplexes: offersHttp2,
      outage: makeOutageDetector()
    }
  }

  const poolOf = ({ headers: { host }, origin }: WireRequest): Pool => {
    const key = host === undefined ? origin : `${origin} ${String(host)}`
    const found = pools.get(key)
    if (found !== undefined) return found
    closing.signal.throwIfAborted()
    const route = routes.get(key) ?? routeTo(origin, host)
    const pool = makePool(route, { dial, maxHeaderBytes }, () => {
      if (pools.get(key) === pool) pools.delete(key)
    })
    routes.set(key, route, 1)
    pools.set(key, pool)
    return pool
  }

  return {
    maxHeaderBytes,
    send: (request, listener) => {
      try {
        return poolOf(request).send(request, listener)
      } catch (error) {
        listener.onError(error, false)
        return spent
      }
    },
    connect: async (origin) => dial(routeTo(origin), "upgrade", AbortSignal.any([closing.signal])),
    destroy: (error = coded("UND_ERR_DESTROYED", "the stack has been closed")) => {
      closing.abort(error)
      const all = [...pools.values()]
      pools.clear()
      for (const pool of all) pool.destroy(error)
    }
  }
}
