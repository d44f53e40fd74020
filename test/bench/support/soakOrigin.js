/** An origin that misbehaves, over HTTP/1.1 on one port and HTTP/2 on another. */
import { readFileSync } from "node:fs"
import { createServer } from "node:http"
import { createSecureServer } from "node:http2"

const { cert, key, ports } = JSON.parse(process.argv[2])

let seed = 1
const random = () => (seed = (seed * 48271) % 2147483647) / 2147483647

const CONTROLS = [
  "no-store",
  "no-cache",
  "max-age=2",
  "max-age=1, stale-while-revalidate=5",
  "max-age=1, stale-if-error=60"
]
const TOKEN_MILLIS = 3000

const faults = { resets: 0, cuts: 0, outages: 0, stalls: 0, goaways: 0, refusals: 0, expiries: 0 }
let limitedUntil = 0

const handle = ({ headers, socket, stream, url }, response) => {
  if (url === "/faults") return response.end(JSON.stringify(faults))
  // A token is the time when it was made.
  if (!(Date.now() - Number(headers.authorization?.slice(7)) < TOKEN_MILLIS))
    return (faults.expiries++, response.writeHead(401).end())
  if (random() < 0.00005) limitedUntil = Date.now() + 50
  if (Date.now() < limitedUntil) return (faults.refusals++, response.writeHead(429, { "retry-after": "0.05" }).end())
  if (stream && random() < 0.002) {
    faults.goaways++
    stream.session.goaway()
  }

  const id = Number(url.slice(1))
  const body = JSON.stringify({ id, user: headers.cookie ?? headers["x-api-key"], pad: "x".repeat(id % 2000) })
  const head = { "cache-control": CONTROLS[id % CONTROLS.length], etag: `"${id}"` }
  const luck = random()
  if (luck < 0.01) return (faults.resets++, stream ? stream.close(2) : socket.resetAndDestroy())
  if (luck < 0.02) {
    faults.cuts++
    response.writeHead(200, stream ? head : { ...head, "content-length": body.length })
    return response.write("{", () => (stream ? stream.destroy() : socket.end()))
  }
  if (luck < 0.04) return (faults.outages++, response.writeHead(503).end())
  if (luck < 0.044) return (faults.stalls++, luck < 0.042 && response.writeHead(200, head).write("{"))
  if (headers["if-none-match"] === head.etag) response.writeHead(304, head).end()
  else response.writeHead(200, head).end(body)
}

// Node's server corrupts its heap if it resets a stream while it reads, with a GOAWAY still to be sent.
const afterRead = (request, response) => setImmediate(() => request.stream.destroyed || handle(request, response))

createSecureServer({ cert: readFileSync(cert), key: readFileSync(key) }, afterRead).listen(ports[1], "127.0.0.1")
createServer(handle).listen(ports[0], "127.0.0.1")
