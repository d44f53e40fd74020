import { describe, expect, it } from "@effect/vitest"
import { Effect, Fiber } from "effect"
import { RetryPolicy } from "effect-volley"
import { createServer } from "node:http"
import { createSecureServer } from "node:http2"
import { createServer as createHttpsServer } from "node:https"
import { connect } from "node:net"
import { generate } from "selfsigned"
import { afterEach, vi } from "vitest"
import { listen, pour, serve } from "../support/origin.js"
import { atOnce, get, openQueue, start, times } from "../support/queue.js"
import { configurableStacks } from "../support/stacks.js"
import { runScript, temporaryFolder } from "../support/system.js"

const certificateOf = async (value) => {
  const extensions = [{ name: "subjectAltName", altNames: [{ type: 7, ip: "127.0.0.1" }] }]
  const pems = await generate([{ name: "commonName", value }], { keyType: "ec", algorithm: "sha256", extensions })
  return { cert: pems.cert, key: pems.private }
}

const [server, ann, bob] = await Promise.all(["server", "ann", "bob"].map(certificateOf))
const tls = { ca: server.cert }

const secure = (handler, create = createHttpsServer, options = {}) =>
  serve(handler, (listener) => create({ ...server, ...options }, listener), "https://127.0.0.1")

const hello = (_, response) => response.end("direct")

/** It answers plain requests itself, and tunnels to ports on loopback. */
const startProxy = Effect.suspend(() => {
  const seen = []
  const note = ({ headers, method, url }) => seen.push({ method, url, authorization: headers["proxy-authorization"] })
  const proxy = createServer((request, response) => response.end(note(request) && "proxied"))
  proxy.on("connect", (request, client) => {
    note(request)
    const upstream = connect(Number(request.url.split(":")[1]), "127.0.0.1", () => {
      client.write("HTTP/1.1 200 OK\r\n\r\n")
      client.pipe(upstream).pipe(client)
    })
    for (const socket of [client, upstream]) socket.on("error", () => {})
  })
  return Effect.map(listen(proxy), ({ port }) => ({ seen, host: `127.0.0.1:${port}` }))
})

afterEach(() => vi.unstubAllEnvs())

describe.each(configurableStacks)("on %s", (_, stack) => {
  const open = (options) => openQueue({ stack: stack(options), retry: RetryPolicy.none })
  const ask = (url, options) => Effect.flatMap(open(options), ({ queue }) => Effect.merge(queue.execute(get(url))))

  it.scopedLive("a private authority is trusted only when it is named", () =>
    Effect.gen(function* () {
      const origin = yield* secure(hello)
      expect(yield* ask(origin.url, {})).toMatchObject({
        _tag: "NoConnectionError",
        message: expect.stringContaining("TLS")
      })
      expect(yield* ask(origin.url, { tls })).toBe("direct")
    })
  )

  it.scopedLive("a client certificate is shown", () =>
    Effect.gen(function* () {
      const whoAmI = ({ socket }, response) => response.end(socket.getPeerCertificate().subject.CN)
      const origin = yield* secure(whoAmI, createHttpsServer, { requestCert: true, ca: ann.cert })
      expect(yield* ask(origin.url, { tls: { ...tls, ...ann } })).toBe("ann")
    })
  )

  it.scopedLive("HTTP/2 is used where it is offered, and one stream can be cancelled", () =>
    Effect.gen(function* () {
      const origin = yield* secure(
        ({ httpVersion, path }, response) => path !== "/held" && response.end(httpVersion),
        createSecureServer
      )
      const { queue } = yield* open({ tls })
      const held = yield* start(queue.execute(get(`${origin.url}/held`)))
      yield* origin.awaitHits(1)
      const some = atOnce(times(10, (index) => queue.execute(get(`${origin.url}/${index}`))))
      expect(yield* some).toEqual(times(10, () => "2.0"))
      yield* Fiber.interrupt(held)
      yield* origin.awaitClosed(0)
      expect(yield* some).toEqual(times(10, () => "2.0"))
    })
  )

  it.scopedLive("a proxy forwards HTTP and tunnels HTTPS, with its own credentials", () =>
    Effect.gen(function* () {
      const { host, seen } = yield* startProxy
      const [plain, tunnelled] = [yield* serve(hello), yield* secure(hello)]
      const options = { tls, proxy: `http://u:p@${host}` }
      expect([yield* ask(`${plain.url}/x`, options), yield* ask(tunnelled.url, options)]).toEqual(["proxied", "direct"])
      const authorization = `Basic ${btoa("u:p")}`
      expect(seen).toEqual([
        { method: "GET", url: `${plain.url}/x`, authorization },
        { method: "CONNECT", url: `127.0.0.1:${tunnelled.port}`, authorization }
      ])
      expect(tunnelled.hits[0].headers).not.toHaveProperty("proxy-authorization")
    })
  )

  it.scopedLive("the environment names the proxy, unless an option overrules it", () =>
    Effect.gen(function* () {
      const { host, seen } = yield* startProxy
      const [plain, exempt, tunnelled] = [yield* serve(hello), yield* serve(hello), yield* secure(hello)]
      vi.stubEnv("HTTPS_PROXY", `http://${host}`)
      expect([yield* ask(plain.url, {}), yield* ask(tunnelled.url, { tls }), seen.length]).toEqual([
        "direct",
        "direct",
        1
      ])
      vi.stubEnv("HTTP_PROXY", host)
      vi.stubEnv("NO_PROXY", `example.test, 127.0.0.1:${exempt.port}`)
      const answers = [yield* ask(plain.url, {}), yield* ask(exempt.url, {}), yield* ask(plain.url, { proxy: false })]
      expect(answers).toEqual(["proxied", "direct", "direct"])
    })
  )
})

it.scopedLive("client certificates partition a shared cache", () =>
  Effect.gen(function* () {
    const whoAmI = ({ socket }, response) =>
      response.writeHead(200, { "cache-control": "max-age=60" }).end(socket.getPeerCertificate().subject.CN)
    const origin = yield* secure(whoAmI, createHttpsServer, { requestCert: true, ca: [ann.cert, bob.cert] })
    const cache = { directory: yield* temporaryFolder }
    const as = (person) =>
      Effect.scoped(
        Effect.flatMap(openQueue({ cache, tls: { ...tls, ...person } }), (it) => it.queue.execute(get(origin.url)))
      )
    expect(yield* Effect.forEach([ann, bob, ann], as)).toEqual(["ann", "bob", "ann"])
    expect(origin.hits).toHaveLength(2)
  })
)

describe("over HTTP/2", () => {
  it.scopedLive("a stream that is reset short of its length is no response", () =>
    Effect.gen(function* () {
      const cutShort = (_, response) =>
        response.writeHead(200, { "content-length": 100 }).write("part", () => response.stream.destroy())
      const origin = yield* secure(cutShort, createSecureServer)
      const { queue } = yield* openQueue({ tls, retry: RetryPolicy.none })
      expect((yield* Effect.flip(queue.execute(get(origin.url))))._tag).toBe("NetworkError")
    })
  )

  it.scopedLive("a script stays alive for a body that it reads late, but not for one that it never reads", () =>
    Effect.gen(function* () {
      const origin = yield* secure(
        ({ path }, response) => (path === "/endless" ? pour(response) : response.end(Buffer.alloc(5e6))),
        createSecureServer
      )
      const result = yield* runScript(`
        import { Client } from "effect-volley"
        const { fetch } = Client.make({ tls: ${JSON.stringify(tls)} })
        globalThis.unread = await fetch("${origin.url}/endless")
        const late = await fetch("${origin.url}")
        await new Promise((resume) => setTimeout(resume, 100))
        console.log((await late.arrayBuffer()).byteLength)`)
      expect(result).toEqual({ code: 0, stdout: "5000000\n", stderr: "" })
    })
  )
})
