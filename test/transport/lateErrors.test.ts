/** Errors that come after a write has been carried out, and that look like those of one that never left. */
import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { RetryPolicy } from "effect-volley"
import { constants } from "node:http2"
import { createServer } from "node:net"
import { listen, serve } from "../support/origin.js"
import { get, openQueue } from "../support/queue.js"
import { relayTo, secure, serveHttp2, tls } from "../support/tls.js"

/** Without a timeout, only the error itself can end the request. */
const postTo = (url) =>
  Effect.flatMap(openQueue({ tls, retry: { timeout: Infinity } }), ({ queue }) =>
    Effect.flip(queue.execute(get(url, { method: "POST", body: "row" })))
  )

it.scopedLive.each([
  ["HTTP/1.1", secure],
  ["HTTP/2", serveHttp2]
])("a damaged TLS record on an open %s socket ends a write, which is not sent again", ([, serve]) =>
  Effect.gen(function* () {
    const origin = yield* serve((_, response) => response.end("created"))
    const url = yield* relayTo(origin, (upstream, client) =>
      upstream.on("data", (chunk) => {
        if (origin.hits.length > 0) chunk[chunk.length - 1] ^= 0xff
        client.write(chunk)
      })
    )
    expect([(yield* postTo(url))._tag, origin.hits.length]).toEqual(["NetworkError", 1])
  })
)

it.scopedLive.each([
  ["HTTP/1.1", secure, "TLSv1.2"],
  ["HTTP/1.1", secure, "TLSv1.3"],
  ["HTTP/2", (handler, _, options) => serveHttp2(handler, options), "TLSv1.2"]
])("plain text from a relay in place of an answer (%s, %#) leaves a write in doubt", ([, serve, maxVersion]) =>
  Effect.gen(function* () {
    let front
    const origin = yield* serve(() => front.end("HTTP/1.1 504 Gateway Timeout\r\n\r\n"), undefined, { maxVersion })
    const url = yield* relayTo(origin, (upstream, client) => upstream.pipe((front = client)).on("error", () => {}))
    expect([(yield* postTo(url))._tag, origin.hits.length]).toEqual(["NetworkError", 1])
  })
)

it.scopedLive.each([undefined, "fetch"])("a handshake that the peer ends has sent nothing (stack %s)", (stack) =>
  Effect.gen(function* () {
    const { port } = yield* listen(createServer((socket) => socket.once("data", () => socket.end())))
    const { queue } = yield* openQueue({ stack, retry: { maxRetries: 0 } })
    const error = yield* Effect.flip(queue.execute(get(`https://127.0.0.1:${port}`, { method: "POST" })))
    expect(error._tag).toBe("NoConnectionError")
  })
)

it.scopedLive("a patient write is sent again after a refusal whose body is cut off", () =>
  Effect.gen(function* () {
    const origin = yield* serve(({ number }, response) => {
      if (number > 1) return response.end("created")
      response.writeHead(429, { "content-length": 100 }).write("slow", () => response.socket.end())
    })
    const { queue } = yield* openQueue({ retry: RetryPolicy.patient })
    expect(yield* queue.execute(get(origin.url, { method: "POST" }))).toBe("created")
  })
)

it.scopedLive("a write that a GOAWAY counts as accepted is not sent again, whatever the GOAWAY's code", () =>
  Effect.gen(function* () {
    const origin = yield* serveHttp2((_, { stream }) =>
      stream.session.goaway(constants.NGHTTP2_REFUSED_STREAM, stream.id)
    )
    expect([(yield* postTo(origin.url))._tag, origin.hits.length]).toEqual(["NetworkError", 1])
  })
)
