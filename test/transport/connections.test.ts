import { describe, expect, it } from "@effect/vitest"
import { Effect, Fiber } from "effect"
import { RetryPolicy } from "effect-volley"
import { createSecureServer } from "node:http2"
import { createServer as createHttpsServer } from "node:https"
import { afterEach, vi } from "vitest"
import { serve } from "../support/origin.js"
import { atOnce, get, openQueue, start, times } from "../support/queue.js"
import { configurableStacks } from "../support/stacks.js"
import { temporaryFolder } from "../support/system.js"
import { certificateOf, secure, startProxy, tls } from "../support/tls.js"

const [ann, bob] = await Promise.all(["ann", "bob"].map(certificateOf))

const hello = (_, response) => response.end("direct")

afterEach(() => vi.unstubAllEnvs())

const servers = { "HTTP/1.1": createHttpsServer, "HTTP/2": createSecureServer }
const pairs = configurableStacks.flatMap(([name, stack]) =>
  Object.entries(servers).map(([version, create]) => [name, version, stack, create])
)

describe.each(pairs)("on %s over %s", (_name, _version, stack, create) => {
  const open = (options) => openQueue({ stack: stack(options), retry: RetryPolicy.none })
  const ask = (url, options) => Effect.flatMap(open(options), ({ queue }) => Effect.merge(queue.execute(get(url))))

  it.scopedLive("a private authority is trusted only when it is named", () =>
    Effect.gen(function* () {
      const origin = yield* secure(hello, create)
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
      const origin = yield* secure(whoAmI, create, { requestCert: true, ca: ann.cert })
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
      const { host, seen } = yield* startProxy()
      const [plain, tunnelled] = [yield* serve(hello), yield* secure(hello, create)]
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
      const { host, seen } = yield* startProxy()
      const [plain, exempt, tunnelled] = [yield* serve(hello), yield* serve(hello), yield* secure(hello, create)]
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
