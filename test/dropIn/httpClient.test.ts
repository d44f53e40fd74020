import {
  Cookies,
  HttpApi,
  HttpApiBuilder,
  HttpApiClient,
  HttpApiEndpoint,
  HttpApiGroup,
  HttpApiSchema,
  HttpBody,
  HttpClient,
  HttpClientRequest,
  HttpServer,
  Multipart
} from "@effect/platform"
import { NodeHttpClient, NodeHttpServer } from "@effect/platform-node"
import { describe, expect, it } from "@effect/vitest"
import { Context, Effect, Fiber, Layer, Ref, Schema, Stream } from "effect"
import { RequestQueue, Volley } from "effect-volley"
import * as Testing from "effect-volley/Testing"
import { createServer } from "node:http"
import { freePort, pour, serve } from "../support/origin.js"
import { A, atOnce, cached, collect, failureOf, start, times } from "../support/queue.js"

const volley = (options = {}) => Volley.layerHttpClient({ cache: "memory", ...options })
const textOf = (url) => Effect.flatMap(HttpClient.get(url), (response) => response.text)
const fresh = { "cache-control": "max-age=60" }

describe.each([
  ["NodeHttpClient.layerUndici", NodeHttpClient.layerUndici],
  ["Volley.layerHttpClient", volley()]
])("the same program on %s", (_, layer) => {
  it.scopedLive("calls an HttpApi through its derived client", () =>
    Effect.gen(function* () {
      class Missing extends Schema.TaggedError()("Missing", { id: Schema.Number }) {}
      const User = Schema.Struct({ id: Schema.Number, name: Schema.String })
      const Upload = HttpApiSchema.Multipart(Schema.Struct({ file: Multipart.SingleFileSchema, note: Schema.String }))
      const api = HttpApi.make("api").add(
        HttpApiGroup.make("users")
          .add(
            HttpApiEndpoint.get("find")`/users/${HttpApiSchema.param("id", Schema.NumberFromString)}`
              .addSuccess(User)
              .addError(Missing, { status: 404 })
          )
          .add(HttpApiEndpoint.post("create", "/users").setPayload(User).addSuccess(User))
          .add(HttpApiEndpoint.post("upload", "/files").setPayload(Upload).addSuccess(Schema.String))
          .add(HttpApiEndpoint.del("clear", "/users"))
      )
      const users = HttpApiBuilder.group(api, "users", (handlers) =>
        handlers
          .handle("find", ({ path: { id } }) => (id === 1 ? Effect.succeed({ id, name: "Zoë" }) : new Missing({ id })))
          .handle("create", ({ payload }) => Effect.succeed(payload))
          .handle("upload", ({ payload }) => Effect.succeed(`${payload.note} ${payload.file.name}`))
          .handle("clear", () => Effect.void)
      )
      const server = HttpApiBuilder.serve().pipe(
        Layer.provide(Layer.provide(HttpApiBuilder.api(api), users)),
        Layer.provideMerge(NodeHttpServer.layer(createServer, { host: "127.0.0.1", port: 0 }))
      )
      const { port } = Context.get(yield* Layer.build(server), HttpServer.HttpServer).address
      const { users: client } = yield* HttpApiClient.make(api, { baseUrl: `http://127.0.0.1:${port}` })
      const payload = new FormData()
      payload.append("note", "hello")
      payload.append("file", new File(["x"], "a.txt"))
      expect(yield* client.find({ path: { id: 1 } })).toEqual({ id: 1, name: "Zoë" })
      expect(yield* Effect.flip(client.find({ path: { id: 2 } }))).toEqual(new Missing({ id: 2 }))
      expect(yield* client.create({ payload: { id: 3, name: "Al" } })).toEqual({ id: 3, name: "Al" })
      expect(yield* client.clear()).toBeUndefined()
      // The platform's undici client cannot send the FormData of Node 20.
      if (layer !== NodeHttpClient.layerUndici) expect(yield* client.upload({ payload })).toBe("hello a.txt")
    }).pipe(Effect.provide(layer))
  )

  it.scopedLive("gets any status as a response, and retries only by retryTransient", () =>
    Effect.gen(function* () {
      const origin = yield* serve(({ number }, response) =>
        response.writeHead(number < 5 ? 503 : 200).end(`[${number}]`)
      )
      const client = yield* HttpClient.HttpClient
      const first = yield* client.get(origin.url)
      expect([first.status, yield* first.json]).toEqual([503, [1]])
      const strict = HttpClient.filterStatusOk(client)
      expect(yield* Effect.flip(strict.get(origin.url))).toMatchObject({ _tag: "ResponseError", reason: "StatusCode" })
      expect(yield* (yield* HttpClient.retryTransient(strict, { times: 3 }).get(origin.url)).text).toBe("[5]")
      const refused = yield* Effect.flip(client.get(`http://127.0.0.1:${yield* freePort}`))
      expect(refused).toMatchObject({ _tag: "RequestError", reason: "Transport" })
    }).pipe(Effect.provide(layer))
  )

  it.scopedLive("follows redirects and keeps cookies only when asked", () =>
    Effect.gen(function* () {
      const origin = yield* serve(({ headers, path }, response) =>
        path === "/login"
          ? response.writeHead(302, { location: "/me", "set-cookie": ["a=1", "b=2; Path=/"] }).end()
          : response.end(headers.cookie)
      )
      const client = yield* HttpClient.HttpClient
      expect((yield* client.get(`${origin.url}/login`)).status).toBe(302)
      const browser = client.pipe(
        HttpClient.withCookiesRef(yield* Ref.make(Cookies.empty)),
        HttpClient.followRedirects()
      )
      expect((yield* browser.get(`${origin.url}/login`)).status).toBe(200)
      expect(yield* (yield* browser.get(`${origin.url}/me`)).text).toBe("a=1; b=2")
    }).pipe(Effect.provide(layer))
  )

  it.scopedLive("sends and reads every kind of body", () =>
    Effect.gen(function* () {
      const origin = yield* serve(({ body }, response) => response.end(body))
      const echo = (body) => HttpClient.post(origin.url, { body })
      expect(yield* (yield* echo(HttpBody.empty)).json).toBeNull()
      expect(yield* (yield* echo(HttpBody.urlParams([["a", "é"]]))).urlParamsBody).toEqual([["a", "é"]])
      expect(yield* (yield* echo(HttpBody.stream(Stream.make(Buffer.from("a"), Buffer.from("b"))))).text).toBe("ab")
      expect((yield* (yield* echo(HttpBody.uint8Array(new Uint8Array(300_000)))).arrayBuffer).byteLength).toBe(300_000)
      expect(yield* Effect.flip((yield* echo(HttpBody.text("{"))).json)).toMatchObject({
        _tag: "ResponseError",
        reason: "Decode"
      })
    }).pipe(Effect.provide(layer))
  )
})

describe("behind the layer", () => {
  it.scopedLive.each([10, 500_000])("twenty equal GETs of %d bytes reach the origin once", (size) =>
    Effect.gen(function* () {
      const origin = yield* serve((_, response) => response.writeHead(200, fresh).end("x".repeat(size)))
      const texts = [...(yield* atOnce(times(20, () => textOf(origin.url)))), yield* textOf(origin.url)]
      expect([texts.map(({ length }) => length), origin.hits.length]).toEqual([times(21, () => size), 1])
    }).pipe(Effect.provide(volley()))
  )

  it.scoped("a region sets priority, tag and cache mode", () => {
    const stack = Testing.makeStack({ "*": cached("ok") })
    return Effect.gen(function* () {
      yield* textOf(`${A}/first`)
      yield* RequestQueue.pause
      const inRegion = (path, options) => start(Volley.withRequestOptions(textOf(A + path), options))
      yield* inRegion("/first", { cache: "reload", priority: "low" })
      yield* inRegion("/urgent", { priority: "high" })
      const tagged = yield* Volley.withRequestOptions(inRegion("/tagged", { priority: "high" }), { tag: "t" })
      yield* RequestQueue.cancel("t")
      expect((yield* failureOf(tagged)).cause._tag).toBe("CancelledError")
      yield* Effect.zipRight(RequestQueue.resume, RequestQueue.awaitIdle)
      expect(stack.sent.map(({ url }) => url.slice(A.length))).toEqual(["/first", "/urgent", "/first"])
    }).pipe(Effect.provide(volley({ stack: stack.layer })))
  })

  it.scopedLive("events arrive one by one, and their stream starves nobody", () =>
    Effect.gen(function* () {
      let events
      const origin = yield* serve(({ path }, response) => {
        if (path !== "/events") return response.end("other")
        events = response.writeHead(200, { "content-type": "text/event-stream" })
        events.write("1")
      })
      const { stream } = yield* HttpClient.get(`${origin.url}/events`)
      expect(yield* textOf(origin.url)).toBe("other")
      // The next event is sent only once the last has been seen.
      const next = (text) => Effect.sync(() => events.write(String(Number(text) + 1)))
      expect(yield* collect(stream.pipe(Stream.decodeText(), Stream.tap(next), Stream.take(3)))).toEqual([..."123"])
      yield* origin.awaitClosed(0)
    }).pipe(Effect.provide(volley({ concurrency: 1 })))
  )

  it.scopedLive("an abandoned body frees its socket and stores nothing", () =>
    Effect.gen(function* () {
      const origin = yield* serve((_, response) => pour(response.writeHead(200, fresh)))
      const client = HttpClient.withScope(yield* HttpClient.HttpClient)
      yield* Effect.scoped(client.get(origin.url))
      yield* origin.awaitClosed(0)
      yield* Stream.runHead((yield* HttpClient.get(origin.url)).stream)
      yield* origin.awaitClosed(1)
      expect(origin.hits).toHaveLength(2)
    }).pipe(Effect.provide(volley()))
  )

  it.scopedLive("a merged caller gets its whole body, whether the others leave or just stop reading", () =>
    Effect.gen(function* () {
      let rest
      const origin = yield* serve((_, response) => (rest = response.writeHead(200, fresh)).write("x"))
      const [leaves, idles, reads] = yield* atOnce(times(3, () => HttpClient.get(origin.url)))
      const reading = yield* start(reads.text)
      yield* Stream.runHead(leaves.stream)
      rest.end("x".repeat(999_999))
      expect([(yield* Fiber.join(reading)).length, (yield* idles.text).length]).toEqual([1e6, 1e6])
      expect(origin.hits).toHaveLength(1)
    }).pipe(Effect.provide(volley()))
  )

  it.scopedLive("a merged caller that falls the size limit behind is cut off, and the other goes on", () =>
    Effect.gen(function* () {
      const origin = yield* serve((_, response) => response.writeHead(200, fresh).end("x".repeat(2e6)))
      const [idles, reads] = yield* atOnce(times(2, () => HttpClient.get(origin.url)))
      expect(yield* reads.text).toHaveLength(2e6)
      expect((yield* Effect.flip(idles.text)).cause._tag).toBe("LimitError")
    }).pipe(Effect.provide(volley({ maxBodyBytes: 100_000 })))
  )

  it.scopedLive("a body over the size limit streams, and is not stored", () =>
    Effect.gen(function* () {
      const origin = yield* serve((_, response) => response.writeHead(200, fresh).end("x".repeat(500_000)))
      const texts = [yield* textOf(origin.url), yield* textOf(origin.url)]
      expect([...texts.map(({ length }) => length), origin.hits.length]).toEqual([500_000, 500_000, 2])
    }).pipe(Effect.provide(volley({ maxBodyBytes: 1000 })))
  )
})

it.scoped.each([
  [`${A}/v2`, `${A}/v2/me`],
  ["/v2", `${A}/base/v2/me`]
])("a URL that the client prepends comes before the queue's base is applied (%#)", ([prefix, expected]) =>
  Effect.gen(function* () {
    const stack = Testing.makeStack({ "*": {} })
    yield* HttpClient.HttpClient.pipe(
      Effect.flatMap((client) => HttpClient.mapRequest(client, HttpClientRequest.prependUrl(prefix)).get("/me")),
      Effect.provide(volley({ stack: stack.layer, baseUrl: `${A}/base` }))
    )
    expect(stack.sent[0].url).toBe(expected)
  })
)
