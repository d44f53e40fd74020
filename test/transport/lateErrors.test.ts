/** Errors that come after a write has been carried out, and that look like those of one that never left. */
import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { constants } from "node:http2"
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

it.scopedLive("a write that a GOAWAY counts as accepted is not sent again, whatever the GOAWAY's code", () =>
  Effect.gen(function* () {
    const origin = yield* serveHttp2((_, { stream }) =>
      stream.session.goaway(constants.NGHTTP2_REFUSED_STREAM, stream.id)
    )
    expect([(yield* postTo(origin.url))._tag, origin.hits.length]).toEqual(["NetworkError", 1])
  })
)
