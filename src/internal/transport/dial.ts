/** Makes one connection: to the origin or its proxy, through a tunnel, and under TLS, as the route needs. */
import { once } from "node:events"
import type { IncomingMessage } from "node:http"
import * as net from "node:net"
import * as tls from "node:tls"
import { nodeHttp } from "../host/http.js"
import { isTransientStatus, TUNNEL_REFUSED } from "../http/retry.js"
import { addressOf, portOf } from "../http/url.js"
import { clearTimeout, onNextTurn, setTimeout } from "../host/realTimers.js"
import type { Proxy } from "./proxy.js"
import type { Tls } from "./tls.js"
import { coded } from "./wire.js"

export interface Route {
  readonly url: URL
  /** The name that the certificate must have, which a Host header may change. */
  readonly serverName: string
  readonly proxy: Proxy | undefined
  /** The TLS session to resume. */
  ticket?: Buffer | undefined
}

/** What a connection is for: either version of HTTP, HTTP/1.1 alone, or an upgrade from that to another protocol. */
export type Purpose = "any" | "http/1.1" | "upgrade"

export type Dial = (route: Route, purpose: Purpose, signal: AbortSignal) => Promise<net.Socket>

const MAX_DIAL_MILLIS = 10_000
const KEEP_ALIVE_MILLIS = 60_000

// RFC 6066 §3: an address is no server name, and a name has no dot at its end.
const named = (host: string) => (net.isIP(host) === 0 ? { host, servername: host.replace(/\.$/, "") } : { host })

/** RFC 8446 §6.2: a TLS error ends the connection, though Node leaves the socket open. What came before it is read first. */
const closeOnError = (socket: net.Socket): net.Socket => socket.on("error", () => onNextTurn(() => socket.destroy()))

/** RFC 9110 §9.3.6 */
const tunnel = async (socket: net.Socket, url: URL, proxy: Proxy, signal: AbortSignal): Promise<void> => {
  const path = `${url.hostname}:${portOf(url)}`
  const headers = { host: path, ...proxy.headers }
  const asking = nodeHttp()
    .request({ method: "CONNECT", path, headers, createConnection: () => socket })
    .on("error", () => {})
  // The event's first argument.
  const [{ statusCode = 0 }] = (await once(asking.end(), "connect", { signal })) as [IncomingMessage]
  if (statusCode >= 200 && statusCode < 300) return
  const advice = statusCode === 407 ? "check its user and password" : "check that it allows this host and port"
  const message = `the proxy ${proxy.url.host} answered ${statusCode} when asked for a tunnel; ${advice}`
  throw coded(isTransientStatus(statusCode) ? "ERR_PROXY_TUNNEL" : TUNNEL_REFUSED, message)
}

export const makeDial = (options: Tls = {}): Dial => {
  // Made on first use, since reading Node's list of authorities takes some milliseconds.
  let secureContext: tls.SecureContext | undefined

  return async (route, purpose, cancelled) => {
    const { proxy, url } = route
    const opened: Array<net.Socket> = []
    const ending = new AbortController()
    const { signal } = ending
    const late = () => ending.abort(coded("UND_ERR_CONNECT_TIMEOUT", `no connection within ${MAX_DIAL_MILLIS} ms`))
    const timer = setTimeout(() => onNextTurn(late), MAX_DIAL_MILLIS)
    cancelled.addEventListener("abort", () => ending.abort())
    const reach = async (socket: net.Socket, event: string) => {
      opened.push(closeOnError(socket))
      await once(socket, event, { signal })
      return socket
    }
    const secure = (socket: net.Socket, settings: tls.ConnectionOptions) => tls.connect({ ...settings, socket })

    try {
      const first = proxy?.url ?? url
      const plain = net.connect({ host: addressOf(first), port: portOf(first) })
      let socket = await reach(plain.setNoDelay(true).setKeepAlive(true, KEEP_ALIVE_MILLIS), "connect")
      if (proxy?.url.protocol === "https:") {
        socket = await reach(secure(socket, { ...named(addressOf(first)), ca: options.ca }), "secureConnect")
      }
      // A proxy forwards plain HTTP by itself, but would not pass an upgrade on.
      const needsTunnel = url.protocol === "https:" || purpose === "upgrade"
      if (proxy !== undefined && needsTunnel) await tunnel(socket, url, proxy, signal)
      if (url.protocol === "http:") return socket
      secureContext ??= tls.createSecureContext(options)
      const settings = { ...options, ...named(route.serverName), secureContext, session: route.ticket }
      const ALPNProtocols = purpose === "any" ? ["h2", "http/1.1"] : ["http/1.1"]
      const secured = secure(socket, { ...settings, ALPNProtocols })
      secured.on("session", (ticket: Buffer) => {
        route.ticket = ticket
      })
      return await reach(secured, "secureConnect")
    } catch (error) {
      for (const socket of opened.reverse()) socket.destroy()
      route.ticket = undefined
      throw signal.aborted ? signal.reason : error
    } finally {
      clearTimeout(timer)
    }
  }
}
