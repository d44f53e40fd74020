import { HttpBody } from "@effect/platform"
import { describe, expect, it } from "@effect/vitest"
import { Context, Effect, Layer } from "effect"
import { HttpStack, Network, RetryPolicy } from "effect-volley"
import { createServer } from "node:net"
import * as zlib from "node:zlib"
import { listen, pour, serve } from "../support/origin.js"
import { get, openQueue, times } from "../support/queue.js"
import { serveHttp2, tls } from "../support/tls.js"

const ask = (url, options = {}) =>
  Effect.flatMap(openQueue({ tls, retry: RetryPolicy.none }), ({ queue }) =>
    Effect.match(queue.execute(get(url, options)), { onSuccess: (it) => it, onFailure: ({ _tag }) => _tag })
  )

describe.each([
  ["HTTP/1.1", serve],
  ["HTTP/2", serveHttp2]
])("over %s", (_, serve) => {
  describe.each(["small", times(60_000, (n) => n).join()])("a compressed body (%#)", (text) => {
    const gzipped = zlib.gzipSync(text)
    const flipped = (at) => gzipped.map((byte, index) => (index === gzipped.length + at ? byte ^ 1 : byte))

    it.scopedLive.each(
      [
        ["without its trailer", "gzip", gzipped.subarray(0, -8), text],
        ["with half a trailer", "gzip", gzipped.subarray(0, -4), text],
        ["with stray bytes", "gzip", Buffer.concat([gzipped, Buffer.from("\n<!-- 3 ms -->")]), text],
        ["of two members", "gzip", Buffer.concat([gzipped, gzipped.subarray(0, -8)]), text + text],
        ["without its Adler sum", "deflate", zlib.deflateSync(text).subarray(0, -4), text],
        ["that is cut", "gzip", gzipped.subarray(0, -11), "NetworkError"],
        ["with a wrong checksum", "gzip", flipped(-6), "NetworkError"],
        ["with a wrong size", "gzip", flipped(-2), "NetworkError"],
        ["of cut brotli", "br", zlib.brotliCompressSync(text.slice(0, 9000)).subarray(0, -2), "NetworkError"],
        ["that is only said to be so", "UTF-8, none", text, text]
      ].map(([name, ...rest]) => [name, () => rest])
    )("%s", ([, parts]) =>
      Effect.gen(function* () {
        const [coding, body, expected] = parts()
        const origin = yield* serve((_, response) => response.writeHead(200, { "content-encoding": coding }).end(body))
        expect((yield* ask(origin.url)) === expected).toBe(true)
      })
    )
  })

  it.scopedLive("a redirect's own body is neither waited for nor decoded", () =>
    Effect.gen(function* () {
      const origin = yield* serve(({ path }, response) => {
        if (path === "/endless") pour(response.writeHead(302, { location: "/damaged" }))
        else if (path === "/damaged") response.writeHead(302, { location: "/", "content-encoding": "gzip" }).end("no")
        else response.end("ok")
      })
      expect(yield* ask(`${origin.url}/endless`)).toBe("ok")
    })
  )

  it.scopedLive("an interim response is not silence", () =>
    Effect.gen(function* () {
      let answering
      const origin = yield* serve((_, response) => {
        answering = response
        for (const link of ["</a>; rel=preload", "</b>; rel=preload"]) response.writeEarlyHints({ link })
      })
      const services = yield* Layer.build(Layer.provide(Network.layer, HttpStack.layerUndici({ tls })))
      let signs = 0
      const onActivity = () => ++signs === 2 && answering.end()
      const attempt = { method: "GET", url: new URL(origin.url), headers: {}, maxBodyBytes: 1, onActivity }
      expect((yield* Context.get(services, Network.Network).perform(attempt)).status).toBe(200)
    })
  )

  // Node 20 drops such a field, and cannot be told not to.
  it.scopedLive.skipIf(serve === serveHttp2 && process.versions.node.startsWith("20."))(
    "a field with a space at its end counts",
    () =>
      Effect.gen(function* () {
        const headers = { "cache-control": "no-store ", expires: "Fri, 01 Jan 2100 00:00:00 GMT", "set-cookie": "a=1 " }
        const origin = yield* serve((_, response) =>
          response.stream
            ? response.stream.respond(headers, { endStream: true })
            : response.writeHead(200, headers).end()
        )
        const { queue } = yield* openQueue({ tls })
        const [, second] = yield* Effect.replicateEffect(queue.response(get(origin.url)), 2)
        expect([second.source, second.setCookies]).toEqual(["network", ["a=1"]])
      })
  )

  it.scopedLive("only what can be undone is offered", () =>
    Effect.gen(function* () {
      const origin = yield* serve(({ headers }, response) => response.end(headers["accept-encoding"]))
      const offered = yield* ask(origin.url, { headers: { "accept-encoding": "gzip, br, zstd" } })
      expect(offered).toBe("createZstdDecompress" in zlib ? "gzip, br, zstd" : "gzip, br")
    })
  )

  it.scopedLive("Apache's suffix on an ETag does not spoil a revalidation", () =>
    Effect.gen(function* () {
      const origin = yield* serve(({ headers }, response) =>
        headers["if-none-match"]
          ? response.writeHead(304, { etag: '"1"' }).end()
          : response.writeHead(200, { etag: '"1-gzip"', "cache-control": "no-cache" }).end("ok")
      )
      const { queue } = yield* openQueue({ tls })
      const sources = yield* Effect.replicateEffect(queue.response(get(origin.url)), 3)
      expect(sources.map(({ source }) => source)).toEqual(["network", "revalidated", "revalidated"])
      expect(origin.hits).toHaveLength(3)
    })
  )
})

describe("a head that is written by hand", () => {
  const raw = (answer) =>
    Effect.map(
      listen(
        createServer((socket) =>
          socket.on("error", () => {}).once("data", (head) => answer(String(head).split(" ")[1], socket))
        )
      ),
      ({ port }) => `http://127.0.0.1:${port}/`
    )
  const moved = (lines) => `HTTP/1.1 302 Found\r\n${lines}\r\nconnection: close\r\n\r\n`

  it.scopedLive.each([
    [moved("location: /to\r\nlocation: /to"), "/to"],
    [moved("location: /caf\xe9"), "/caf%E9"],
    [moved("location: /caf\xc3\xa9"), "/caf%C3%A9"],
    ["HTTP/1.1 200 OK\r\ncontent-length: 2\r\nContent-Length: 2\r\n\r\nok", "ok"],
    ["HTTP/1.1 200 OK\r\ncontent-length: 2\r\ncontent-length: 1\r\n\r\nok", "NetworkError"],
    [moved("location: /a\r\n \tb"), "/a%20b"],
    ["HTTP/1.1 200 OK\r\ncontent-length:\r\n 2\r\n\r\nok", "ok"],
    ["HTTP/1.1 200 OK\r\n content-length: 2\r\n\r\nok", "NetworkError"],
    ["HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 200 OK\r\ncontent-length: 2\r\n\r\nok", "ok"]
  ])("%j", ([head, expected]) =>
    Effect.gen(function* () {
      const url = yield* raw((path, socket) =>
        socket.end(path === "/" ? head : `HTTP/1.1 200 OK\r\n\r\n${path}`, "latin1")
      )
      expect(yield* ask(url)).toBe(expected)
    })
  )

  it.scopedLive("an early refusal of an upload is read", () =>
    Effect.gen(function* () {
      const refusal = "HTTP/1.1 413 Too Large\r\ncontent-length: 0\r\n\r\n"
      const url = yield* raw((_, socket) => socket.pause().write(refusal, () => socket.destroy()))
      expect(yield* ask(url, { method: "POST", body: HttpBody.uint8Array(Buffer.alloc(2e7)) })).toBe("ClientError")
    })
  )
})
