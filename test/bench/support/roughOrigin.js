/** An origin that sends bodies of any size. */
import { createServer } from "node:http"
import { Readable } from "node:stream"
import { gzipSync } from "node:zlib"
import sharp from "sharp"

const MIB = Buffer.alloc(1024 * 1024, "x")
const gzippedMib = gzipSync(MIB)

function* repeat(chunk, count) {
  while (count-- > 0) yield chunk
}

// Each takes a size.
const routes = {
  body: (n, response) => Readable.from(repeat(MIB, n)).pipe(response),
  gzip: (n, response) => Readable.from(repeat(gzippedMib, n)).pipe(response.setHeader("content-encoding", "gzip")),
  headers: (n, response) => response.setHeader("x-pad", "x".repeat(n * 1024)).end(),
  redirects: (n, response) => response.writeHead(n > 0 ? 302 : 200, { location: `/redirects/${n - 1}` }).end(),
  encodings: (n, response) => {
    const layers = [...repeat("gzip", n)]
    response.setHeader("content-encoding", layers.join()).end(layers.reduce((bytes) => gzipSync(bytes), "x"))
  },
  xml: (n, response) => response.end("<a>".repeat(n) + "</a>".repeat(n)),
  image: async (n, response) => response.end(await (images[n] ??= imageOf(n)))
}

const images = {}
const imageOf = (megapixels) => {
  const side = Math.floor(Math.sqrt(megapixels * 1e6))
  return sharp({ create: { width: side, height: side, channels: 3, background: "red" } })
    .jpeg()
    .toBuffer()
}

createServer((request, response) => {
  const [, route, size] = request.url.split("/")
  void routes[route](Number(size), response)
}).listen(Number(process.argv[2]), "127.0.0.1")
