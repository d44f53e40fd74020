import { HttpBody, HttpClientRequest } from "@effect/platform"
import { describe, expect, it } from "@effect/vitest"
import { Effect, Layer } from "effect"
import {
  Cache,
  Delivery,
  Network,
  Parser,
  Request,
  RequestQueue,
  RetryPolicy,
  Volley,
  VolleyError
} from "effect-volley"
import * as Testing from "effect-volley/Testing"
import { inspect } from "node:util"
import { A, get, openQueue, scripted } from "../support/queue.js"

describe("a request", () => {
  it.scoped("is a reusable value that withOptions copies", () =>
    Effect.gen(function* () {
      const { queue, sent } = yield* scripted({ "*": {} }, { userAgent: "app/1" })
      const base = get("/x?sig=a%20b", { headers: { "X-One": "1" }, urlParams: { page: 1 } })
      const copy = base.pipe(
        Request.withOptions({ method: "delete", headers: { "x-two": "2" }, urlParams: { q: "é" } })
      )
      yield* Effect.forEach([copy, base], queue.execute)
      expect(sent).toMatchObject([
        { method: "DELETE", url: `${A}/x?sig=a%20b&page=1&q=%C3%A9`, headers: { "x-one": "1", "x-two": "2" } },
        { method: "GET", url: `${A}/x?sig=a%20b&page=1`, headers: { "x-one": "1", "user-agent": "app/1" } }
      ])
      expect(sent[1].headers).not.toHaveProperty("x-two")
    })
  )

  it.scoped("takes a URL with credentials, or a platform request", () =>
    Effect.gen(function* () {
      const { queue, sent } = yield* scripted({ "*": {} })
      yield* queue.execute(Request.text(new URL("https://ann:p%40ss@a.test/x")))
      const post = HttpClientRequest.post(`${A}/y`, { urlParams: { a: 1 }, body: HttpBody.unsafeJson([1]) })
      yield* queue.execute(Request.text(HttpClientRequest.bearerToken(post, "t")))
      expect(sent).toMatchObject([
        { url: `${A}/x`, headers: { authorization: `Basic ${btoa("ann:p@ss")}` } },
        {
          url: `${A}/y?a=1`,
          method: "POST",
          headers: { authorization: "Bearer t", "content-type": "application/json" }
        }
      ])
    })
  )

  it.scoped.each([
    [get("not a url"), "'not a url'"],
    [get("ftp://a.test/x"), "ftp://a.test/x"],
    [get("/x", { headers: { "x-note": "a\r\nb: c" } }), '"x-note"'],
    [get("/x", { headers: { "bad name": "a" } }), "'bad name'"],
    [get("/x", { method: "GE T" }), "'GE T'"],
    [get("/x", { priority: "urgent" }), "'urgent'"],
    [get("/x", { cache: "never" }), "'never'"],
    [get("/x", { redirect: true }), "redirect"],
    [get("/x", { maxBodyBytes: -1 }), "-1"],
    [get("/x", { body: { a: 1 } }), "HttpBody"],
    [get("/x", { freshness: { soft: 10, hard: 5 } }), "freshness.hard"],
    [get("/x", { retry: RetryPolicy.make({ maxRetries: -1 }) }), "maxRetries"],
    [get("/x", { retry: "twice" }), "RetryPolicy.make"],
    [Request.make(A, JSON.parse), "Parser"],
    [Request.make(A, Parser.optional(Parser.withOptions(Parser.xml, { maxXmlDepth: 0 }))), "maxXmlDepth"],
    [A, "expected a Request"]
  ])("that is bad fails by name before anything is sent (%#)", ([request, named]) =>
    Effect.gen(function* () {
      const { queue, sent } = yield* scripted({ "*": {} })
      const error = yield* Effect.flip(queue.execute(request))
      expect(error).toMatchObject({ _tag: "InvalidRequestError", message: expect.stringContaining(named) })
      expect(sent).toEqual([])
    })
  )
})

it.scoped.each([
  [{ concurrency: -1 }, "concurrency must be a whole number of at least 1, but is -1"],
  [{ perOrigin: { concurrency: 1.5 } }, "1.5"],
  [{ perOrigin: { rate: 0 } }, "perOrigin.rate"],
  [{ cache: "disk" }, "'disk'"],
  [{ cache: { maxBytes: NaN } }, "NaN"],
  [{ cache: { memoryBytes: -1 } }, "memoryBytes"],
  [{ shutdownGrace: "soon" }, "'soon'"],
  [{ userAgent: "a\nb" }, "userAgent"],
  [{ retry: RetryPolicy.make({ timeout: -5 }) }, "-5"],
  [{ proxy: "socks5://proxy.test" }, "proxy"],
  [{ tls: { ca: "ca.pem" } }, "read the file first"],
  [{ tls: {}, stack: Testing.makeStack({}).layer }, "default stack only"],
  [{ authenticator: { origins: [`${A}/v1`], getToken: Effect.succeed("t") } }, "authenticator.origins"]
])("a bad option fails the layer by name (%#)", ([options, named]) =>
  Effect.gen(function* () {
    const error = yield* Effect.flip(openQueue(options))
    expect(error).toMatchObject({ _tag: "InvalidRequestError", message: expect.stringContaining(named) })
  })
)

describe("an error", () => {
  it.scoped("carries the request and the response, and says what to do", () =>
    Effect.gen(function* () {
      const { queue } = yield* scripted({ "/x": { status: 403, headers: { "x-why": "scope" }, body: "no" } })
      const request = get("/x")
      const error = yield* Effect.flip(queue.execute(request))
      expect(VolleyError.isVolleyError(error)).toBe(true)
      expect(error.message).toBe(`GET ${A}/x: the server answered 403 Forbidden; check the credentials`)
      expect(error.request).toBe(request)
      expect(error.response).toMatchObject({
        status: 403,
        headers: { "x-why": "scope" },
        body: Uint8Array.of(110, 111)
      })
    })
  )

  it.scoped("shows no secret, however it is printed", () =>
    Effect.gen(function* () {
      const script = { "/status": { status: 500, headers: { "set-cookie": "id=SECRET" } }, "/reset": { fail: "reset" } }
      const { queue } = yield* scripted(script, { retry: RetryPolicy.none })
      const headers = { authorization: "SECRET" }
      const requests = [
        ...["status", "reset", "unscripted"].map((path) =>
          get(`https://u:SECRET@a.test/${path}?k=SECRET`, { headers })
        ),
        get("https://u:SECRET@a test/?k=SECRET"),
        get("/x", { headers: { authorization: "SECRET\n" } })
      ]
      for (const request of requests) {
        const error = yield* Effect.flip(queue.execute(request))
        const printed = [error.message, error.stack, JSON.stringify([error, request]), inspect([error, request])]
        expect(printed.join()).not.toContain("SECRET")
      }
    })
  )
})

describe("the services", () => {
  it.effect("can be wired by hand, with any one swapped", () =>
    Effect.gen(function* () {
      const reply = { status: 200, statusText: "OK", headers: {}, setCookies: [], decoded: false }
      const perform = ({ url }) => Effect.succeed({ ...reply, body: Buffer.from(url.pathname) })
      const services = Layer.mergeAll(
        Cache.layerMemory,
        Delivery.layerSerial,
        Layer.succeed(Network.Network, { perform })
      )
      const layer = Layer.provide(RequestQueue.layer(), services)
      expect(yield* Effect.provide(RequestQueue.execute(get("/mine")), layer)).toBe("/mine")
    })
  )

  it.scoped("Volley.classic runs four exchanges at once", () =>
    Effect.gen(function* () {
      const stack = Testing.makeStack({ "*": { hold: Effect.never } })
      yield* Effect.gen(function* () {
        for (let index = 0; index < 6; index++) yield* RequestQueue.add(get(`/${index}`), { onError: () => {} })
        yield* stack.awaitSent(4)
      }).pipe(Effect.provide(Volley.layer({ ...Volley.classic, stack: stack.layer })))
      expect(stack.sent).toHaveLength(4)
    })
  )
})

it.scoped("every value in urlParams is sent, left out or refused", () =>
  Effect.gen(function* () {
    const { queue, sent } = yield* scripted({ "*": {} })
    const urlParams = { a: [1, null, 2n], b: null, c: undefined, d: new Date(0), e: { f: false }, g: "" }
    yield* queue.execute(get("/x", { urlParams }))
    expect(decodeURIComponent(new URL(sent[0].url).search)).toBe("?a=1&a=2&d=1970-01-01T00:00:00.000Z&e[f]=false&g=")
    for (const bad of [() => 1, Symbol(), new Date(NaN), [[1]], "\ud800"]) {
      const error = yield* Effect.flip(queue.execute(get("/x", { urlParams: { bad } })))
      expect(error).toMatchObject({ _tag: "InvalidRequestError", message: expect.stringContaining("bad") })
    }
  })
)
