import { once } from "node:events"
import * as http from "node:http"
import * as http2 from "node:http2"
import * as https from "node:https"
import { connect } from "node:net"
import { buffer } from "node:stream/consumers"
import { gzipSync } from "node:zlib"
import { generate } from "selfsigned"

const handle = async (request, response) => {
  const [body, { url }] = [await buffer(request).catch(() => ""), request]
  if (url === "/gzip") response.writeHead(200, { "content-encoding": "gzip" }).end(gzipSync('{"name":"Zoë"}'))
  if (url === "/xml") response.end("<feed>&eacute;</feed>")
  if (url === "/fresh") response.writeHead(200, { "cache-control": "max-age=600" }).end("fresh")
  if (url === "/echo") response.end(body)
  if (url === "/big") response.end(Buffer.alloc(3_000_000))
  if (url !== "/cut") return
  // Over HTTP/2, a reset that carries no error code.
  response.write("part", () => setTimeout(() => (request.stream ?? request.socket).destroy(), 20))
}

const listen = async (server, scheme) => {
  server.on("connection", (socket) => socket.unref())
  await once(server.listen(0, "127.0.0.1").unref(), "listening")
  return `${scheme}://127.0.0.1:${server.address().port}`
}

/** The servers that probe.js talks to. They end with this process. */
export const startOrigins = async () => {
  const named = (value) => [{ name: "commonName", value }]
  const authority = await generate(named("Probe authority"), {
    algorithm: "sha256",
    extensions: [{ name: "basicConstraints", cA: true }]
  })
  const { cert, private: key } = await generate(named("127.0.0.1"), {
    algorithm: "sha256",
    ca: { key: authority.private, cert: authority.cert },
    extensions: [{ name: "subjectAltName", altNames: [{ type: 7, ip: "127.0.0.1" }] }]
  })
  const h2 = await listen(http2.createSecureServer({ cert, key }, handle), "https")
  const proxy = http.createServer().on("connect", (_, socket) => {
    const onward = connect(new URL(h2).port, "127.0.0.1", () => socket.write("HTTP/1.1 200 OK\r\n\r\n")).unref()
    socket
      .on("error", () => {})
      .pipe(onward.on("error", () => {}))
      .pipe(socket)
  })
  return {
    ca: authority.cert,
    plain: await listen(http.createServer(handle), "http"),
    h1: await listen(https.createServer({ cert, key }, handle), "https"),
    h2,
    proxy: await listen(proxy, "http")
  }
}
