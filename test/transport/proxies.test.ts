import { expect, it } from "@effect/vitest"
import { Effect, Fiber } from "effect"
import { HttpStack } from "effect-volley"
import { createServer } from "node:http"
import { afterEach, vi } from "vitest"
import { listen, serve } from "../support/origin.js"
import { get, openQueue, start } from "../support/queue.js"
import { eventually } from "../support/system.js"
import { serveHttp2, startProxy, tls } from "../support/tls.js"

const hello = (_, response) => response.end("direct")
const ask = (url, options = {}) =>
  Effect.flatMap(openQueue({ tls, ...options }), ({ queue }) => Effect.merge(queue.execute(get(url))))

afterEach(() => vi.unstubAllEnvs())

it.scopedLive.each([
  ["*", "direct"],
  ["a.test;127.0.0.1", "direct"],
  ["127.0.0.0/8", "direct"],
  ["127.0.0.1-127.0.0.9", "direct"],
  ["127.*", "direct"],
  ["::ffff:7f00:0/104", "direct"],
  ["[::1]:80, ::1, fe80::/10, 10.0.0.0/8, 127.0.0.1:1, 27.0.0.1, 127.0.0.0/99", "proxied"]
])("NO_PROXY is read in its usual forms: %j", ([list, expected]) =>
  Effect.gen(function* () {
    vi.stubEnv("HTTP_PROXY", (yield* startProxy()).host)
    vi.stubEnv("NO_PROXY", list)
    expect(yield* ask((yield* serve(hello)).url)).toBe(expected)
  })
)

it.scopedLive.each([
  ["user", "user:"],
  ["u:100%", "u:100%"],
  ["u:p%40ss", "u:p@ss"],
  ["u:p@s/s#é?", "u:p@s/s#é?"]
])("a proxy's credentials arrive as they were meant: %j", ([written, meant]) =>
  Effect.gen(function* () {
    const { host, seen } = yield* startProxy()
    yield* ask((yield* serve(hello)).url, { proxy: `http://${written}@${host}` })
    expect(seen[0].authorization).toBe(`Basic ${Buffer.from(meant).toString("base64")}`)
  })
)

it.scopedLive("a TLS proxy forwards HTTP and tunnels HTTP/2", () =>
  Effect.gen(function* () {
    const proxy = `https://${(yield* startProxy({ overTls: true })).host}`
    const origins = [yield* serve(hello), yield* serveHttp2(hello)]
    expect(yield* Effect.forEach(origins, ({ url }) => ask(url, { proxy }))).toEqual(["proxied", "direct"])
  })
)

it.scopedLive("a plain upgrade goes through a tunnel, with the proxy's password", () =>
  Effect.gen(function* () {
    const { host, seen } = yield* startProxy()
    const switching = "HTTP/1.1 101 Switching\r\nconnection: upgrade\r\nupgrade: echo\r\n\r\n"
    const { port } = yield* listen(createServer().on("upgrade", (_, socket) => socket.write(switching)))
    const dispatcher = yield* HttpStack.makeDispatcher({ proxy: `http://u:p@${host}` })
    const upgrade = { origin: `http://127.0.0.1:${port}`, path: "/", protocol: "echo" }
    const { headers, socket } = yield* Effect.promise(() => dispatcher.upgrade(upgrade))
    socket.destroy()
    expect(headers.upgrade).toBe("echo")
    expect(seen).toEqual([{ method: "CONNECT", url: `127.0.0.1:${port}`, authorization: `Basic ${btoa("u:p")}` }])
  })
)

it.scopedLive("a SOCKS variable fails only the requests that would use it", () =>
  Effect.gen(function* () {
    vi.stubEnv("HTTPS_PROXY", "socks5://127.0.0.1:1")
    expect(yield* ask((yield* serve(hello)).url)).toBe("direct")
    expect((yield* ask((yield* serveHttp2(hello)).url)).message).toContain("HTTPS_PROXY")
  })
)

it.scopedLive("a refused tunnel is one clear error", () =>
  Effect.gen(function* () {
    const { host, seen } = yield* startProxy({ verdict: 407 })
    const error = yield* ask((yield* serveHttp2(hello)).url, { proxy: `http://u:SECRET@${host}` })
    expect([error._tag, seen.length]).toEqual(["NoConnectionError", 1])
    expect(error.message).toMatch(/^(?!.*SECRET).*407.*password/)
  })
)

it.scopedLive("an abort ends a tunnel that is still being made", () =>
  Effect.gen(function* () {
    const { host, seen, sockets } = yield* startProxy({ verdict: null })
    const { queue } = yield* openQueue({ proxy: host })
    const fiber = yield* start(queue.execute(get((yield* serveHttp2(hello)).url)))
    yield* eventually(() => expect(seen).toHaveLength(1))
    yield* Fiber.interrupt(fiber)
    // Well before the limit on making a connection would have ended it.
    yield* Effect.promise(() => vi.waitFor(() => expect(sockets.size).toBe(0), 5000))
  })
)
