/** When connections are replaced: by another version of HTTP, by age, and during an outage. */
import { HttpBody } from "@effect/platform"
import { describe, expect, it } from "@effect/vitest"
import { Effect, Fiber, Stream } from "effect"
import { RetryPolicy } from "effect-volley"
import { constants } from "node:http2"
import { performance } from "node:perf_hooks"
import { afterEach, vi } from "vitest"
import { serve } from "../support/origin.js"
import { atOnce, get, openQueue, start, times } from "../support/queue.js"
import { configurableStacks } from "../support/stacks.js"
import { eventually } from "../support/system.js"
import { serveHttp2, tls } from "../support/tls.js"

afterEach(() => vi.restoreAllMocks())

const open = (origin, options = { tls }) =>
  Effect.map(
    openQueue({ retry: RetryPolicy.none, perOrigin: { adaptive: false }, ...options }),
    ({ queue }) =>
      (path, more = {}) =>
        Effect.merge(queue.execute(get(origin.url + path, more)))
  )

const echoVersion = ({ body, httpVersion }, response) => response.end(`${httpVersion} ${body}`)

describe.each(configurableStacks)("on %s", (_, stack) => {
  it.scopedLive("HTTP_1_1_REQUIRED sends any request again over HTTP/1.1, and is remembered", () =>
    Effect.gen(function* () {
      const refuse = (hit, response) =>
        response.stream ? response.stream.close(constants.NGHTTP2_HTTP_1_1_REQUIRED) : echoVersion(hit, response)
      const origin = yield* serveHttp2(refuse, { allowHTTP1: true })
      const ask = yield* open(origin, { stack: stack({ tls }) })
      const post = (n) => ask("/", { method: "POST", body: HttpBody.stream(Stream.make(Buffer.from(`${n}`))) })
      expect(yield* atOnce(times(5, post))).toEqual(times(5, (n) => `1.1 ${n}`))

      for (const socket of origin.sockets) socket.end()
      yield* eventually(() => expect(origin.sockets.size).toBe(0))
      const before = origin.hits.length
      yield* ask("/later")
      expect(origin.hits.slice(before).map((it) => it.httpVersion)).toEqual(["1.1"])
    })
  )

  it.scopedLive("http2: false offers HTTP/1.1 only", () =>
    Effect.gen(function* () {
      const origin = yield* serveHttp2(echoVersion, { allowHTTP1: true })
      const ask = yield* open(origin, { stack: stack({ tls, http2: false }) })
      expect(yield* ask("/")).toBe("1.1 ")
    })
  )
})

it.scopedLive("a GOAWAY that asks for HTTP/1.1 is obeyed, but a POST that was accepted is not sent again", () =>
  Effect.gen(function* () {
    const refuse = (hit, response) =>
      response.stream ? response.stream.session.goaway(constants.NGHTTP2_HTTP_1_1_REQUIRED) : echoVersion(hit, response)
    const ask = yield* open(yield* serveHttp2(refuse, { allowHTTP1: true }))
    expect((yield* ask("/", { method: "POST" }))._tag).toBe("NetworkError")
    expect(yield* ask("/")).toBe("1.1 ")
  })
)

it.scoped.each([{ http2: "no" }, { http2: false, stack: "fetch" }])("%j is refused", (options) =>
  Effect.map(Effect.flip(openQueue(options)), ({ message }) => expect(message).toContain("http2"))
)

/** Stops the clock by which connections age. Gives what moves it on. */
const stopElapsedTime = () => {
  let now = Math.ceil(performance.now())
  vi.spyOn(performance, "now").mockImplementation(() => now)
  return (millis) => {
    now += millis
  }
}

describe.each([
  ["HTTP/1.1", serve],
  ["HTTP/2", serveHttp2]
])("over %s", (_, serve) => {
  /** A path that is a number is answered with that status, and any other is held. */
  const serveStatuses = Effect.suspend(() => {
    const held = []
    const handler = ({ path }, response) =>
      /^\/\d+$/.test(path) ? response.writeHead(Number(path.slice(1))).end() : held.push(response)
    return Effect.map(serve(handler), (origin) => ({ ...origin, held }))
  })

  /** For each request, the number of the connection that carried it. */
  const connectionsOf = ({ hits }) => {
    const ports = [...new Set(hits.map(({ port }) => port))]
    return hits.map(({ port }) => ports.indexOf(port))
  }

  it.scopedLive("a connection takes no requests after five minutes, and closes once its last has ended", () =>
    Effect.gen(function* () {
      const origin = yield* serveStatuses
      const ask = yield* open(origin)
      const advance = stopElapsedTime()
      yield* ask("/200")
      const last = yield* start(ask("/held"))
      yield* origin.awaitHits(2)
      advance(5 * 60_000 + 1)
      yield* ask("/200")
      origin.held[0].end("finished")
      expect(yield* Fiber.join(last)).toBe("finished")
      yield* ask("/200")
      expect(connectionsOf(origin)).toEqual([0, 0, 1, 1])
      yield* eventually(() => expect([...origin.sockets].map((it) => it.remotePort)).not.toContain(origin.hits[0].port))
    })
  )

  it.scopedLive("each probe of an outage gets a new connection, and a stray failure costs none", () =>
    Effect.gen(function* () {
      const origin = yield* serveStatuses
      const ask = yield* open(origin)
      stopElapsedTime()
      for (const status of [503, 200, 502, 504, 503, 200, 500, 500, 200]) yield* ask(`/${status}`)
      expect(connectionsOf(origin)).toEqual([0, 0, 0, 0, 1, 2, 2, 2, 2])
    })
  )

  it.scopedLive("an outage under load replaces connections once a second at most", () =>
    Effect.gen(function* () {
      const origin = yield* serveStatuses
      const ask = yield* open(origin)
      const advance = stopElapsedTime()
      yield* start(ask("/held"))
      yield* origin.awaitHits(1)
      yield* Effect.replicateEffect(ask("/503"), 5)
      advance(1000)
      yield* Effect.replicateEffect(ask("/503"), 2)
      const [, first, ...rest] = connectionsOf(origin)
      expect(rest.map((it) => it - first)).toEqual([0, 1, 1, 1, 1, 2])
    })
  )
})

it.scopedLive.each([
  [0, 1],
  [1000, 2]
])("two HTTP/2 requests that are given up after %i ms of silence lead to %i connections", ([millis, connections]) =>
  Effect.gen(function* () {
    const origin = yield* serveHttp2(({ path }, response) => path === "/" && response.end())
    const ask = yield* open(origin)
    const advance = stopElapsedTime()
    for (const count of [1, 2]) {
      const asking = yield* start(ask("/held"))
      yield* origin.awaitHits(count)
      advance(millis)
      yield* Fiber.interrupt(asking)
    }
    yield* ask("/")
    expect(new Set(origin.hits.map(({ port }) => port)).size).toBe(connections)
  })
)
