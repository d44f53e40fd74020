import { Effect } from "effect"
import { createServer } from "node:http"
import { createSecureServer } from "node:http2"
import { createServer as createHttpsServer } from "node:https"
import { connect, createServer as createTcpServer } from "node:net"
import { generate } from "selfsigned"
import { listen, serve } from "./origin.js"

export const certificateOf = async (value) => {
  const extensions = [{ name: "subjectAltName", altNames: [{ type: 7, ip: "127.0.0.1" }] }]
  const pems = await generate([{ name: "commonName", value }], { keyType: "ec", algorithm: "sha256", extensions })
  return { cert: pems.cert, key: pems.private }
}

export const certificate = await certificateOf("server")

/** The option under which a queue trusts these servers. */
export const tls = { ca: certificate.cert }

export const secure = (handler, create = createHttpsServer, options = {}) =>
  serve(handler, (listener) => create({ ...certificate, ...options }, listener), "https://127.0.0.1")

/** An origin that speaks nothing but HTTP/2. */
export const serveHttp2 = (handler, options = {}) =>
  secure(handler, createSecureServer, { maxSendHeaderBlockLength: 2 ** 20, ...options })

/** Passes what clients send on to an origin. `back` is in charge of the other direction. Gives the URL. */
export const relayTo = (origin, back, options = {}) =>
  listen(
    createTcpServer(options, (client) => {
      const upstream = connect(origin.port, "127.0.0.1").on("error", () => {})
      client.on("error", () => {}).on("close", () => upstream.destroy())
      back(client.pipe(upstream), client)
    })
  ).pipe(Effect.map(({ port }) => `https://127.0.0.1:${port}`))

/** It answers plain requests itself, and tunnels to ports on loopback. A `verdict` of null leaves a tunnel unanswered. */
export const startProxy = ({ overTls = false, verdict = 200 } = {}) =>
  Effect.suspend(() => {
    const seen = []
    const note = ({ headers, method, url }) => seen.push({ method, url, authorization: headers["proxy-authorization"] })
    const forward = (request, response) => response.end(note(request) && "proxied")
    const proxy = overTls ? createHttpsServer(certificate, forward) : createServer(forward)
    proxy.on("connect", (request, client) => {
      note(request)
      client.on("error", () => {})
      if (verdict === null) return client.resume().on("end", () => client.destroy())
      if (verdict !== 200) return client.end(`HTTP/1.1 ${verdict} No\r\n\r\n`)
      const upstream = connect(Number(request.url.split(":")[1]), "127.0.0.1", () => {
        client.write("HTTP/1.1 200 OK\r\n\r\n")
        client.pipe(upstream).pipe(client)
      }).on("error", () => {})
    })
    return Effect.map(listen(proxy), ({ port, sockets }) => ({ seen, sockets, host: `127.0.0.1:${port}` }))
  })
