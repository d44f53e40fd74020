/** Written against Effect 4's own API. */
import * as NodeHttpClient from "@effect/platform-node/NodeHttpClient"
import { describe, expect, it } from "@effect/vitest"
import { Request, Volley } from "effect-volley"
import * as Effect from "effect/Effect"
import { HttpBody, HttpClient } from "effect/http"
import { HttpApi, HttpApiClient, HttpApiEndpoint, HttpApiGroup } from "effect/http-api"
import * as Redacted from "effect/Redacted"
import * as Ref from "effect/Ref"
import * as Schema from "effect/Schema"
import * as Stream from "effect/Stream"
import { freePort, serve } from "../support/origin.js"
import { A, get, scripted, start } from "../support/queue.js"

describe.each([
  ["NodeHttpClient.layerUndici", NodeHttpClient.layerUndici],
  ["Volley.layerHttpClient", Volley.layerHttpClient({ cache: "memory" })]
])("the same program on %s", (_, layer) => {
  const test = (name, handler, program) =>
    it.scopedLive(name, () =>
      Effect.gen(function* () {
        yield* program(yield* HttpClient.HttpClient, (yield* serve(handler)).url)
      }).pipe(Effect.provide(layer))
    )

  test(
    "calls an HttpApi",
    ({ body }, response) => response.setHeader("content-type", "application/json").end(body),
    Effect.fn(function* (_, baseUrl) {
      const User = Schema.Struct({ name: Schema.String })
      const create = HttpApiEndpoint.post("create", "/users", { payload: User, success: User })
      const { users } = yield* HttpApiClient.make(HttpApi.make("api").add(HttpApiGroup.make("users").add(create)), {
        baseUrl
      })
      expect(yield* users.create({ payload: { name: "Zoë" } })).toEqual({ name: "Zoë" })
    })
  )

  test(
    "gets statuses and failures as the platform's",
    ({ number }, response) => response.writeHead(number < 5 ? 503 : 200).end(`[${number}]`),
    Effect.fn(function* (client, url) {
      expect(yield* (yield* client.get(url)).pipe((it) => it.json)).toEqual([1])
      const strict = HttpClient.filterStatusOk(client)
      expect((yield* Effect.flip(strict.get(url))).reason._tag).toBe("StatusCodeError")
      expect(yield* (yield* HttpClient.retryTransient(strict, { times: 3 }).get(url)).text).toBe("[5]")
      expect((yield* Effect.flip(client.get(`http://127.0.0.1:${yield* freePort}`))).reason._tag).toBe("TransportError")
    })
  )

  test(
    "follows redirects and keeps cookies if asked",
    ({ headers, path }, response) =>
      path === "/login"
        ? response.writeHead(302, { location: "/me", "set-cookie": ["a=1; Path=/"] }).end()
        : response.end(headers.cookie),
    Effect.fn(function* (client, url) {
      expect((yield* client.get(`${url}/login`)).status).toBe(302)
      const browser = HttpClient.followRedirects(HttpClient.withCookiesRef(client, yield* Ref.make([])), 5)
      expect((yield* browser.get(`${url}/login`)).status).toBe(200)
      expect(yield* (yield* browser.get(`${url}/me`)).text).toBe("a=1")
    })
  )

  test(
    "sends and reads bodies",
    ({ body }, response) => response.end(body),
    Effect.fn(function* (client, url) {
      const echo = (body) => client.post(url, { body })
      expect([...(yield* (yield* echo(HttpBody.text("a=%C3%A9"))).urlParamsBody)]).toEqual([["a", "é"]])
      expect(yield* (yield* echo(HttpBody.stream(Stream.make(Buffer.from("a"), Buffer.from("b"))))).text).toBe("ab")
      expect((yield* Effect.flip((yield* echo(HttpBody.text("{"))).json)).reason._tag).toBe("DecodeError")
    })
  )
})

it.scoped("two plain objects are two tags, though Effect 4 calls them equal", () =>
  Effect.gen(function* () {
    const [{ queue }, tags] = [yield* scripted({ "*": () => Effect.never }), [{}, {}]]
    for (const tag of tags) yield* start(queue.execute(get("/x", { tag })))
    expect(yield* queue.cancel(tags[0])).toBe(1)
  })
)

it.scoped("a redacted parameter is sent, and an object that is no duration is refused", () =>
  Effect.gen(function* () {
    const { queue, sent } = yield* scripted({ "*": {} })
    yield* queue.execute(Request.text(A, { urlParams: { key: Redacted.make("k") } }))
    expect(sent[0].url).toBe(`${A}/?key=k`)
    expect((yield* Effect.flip(queue.execute(get("/x", { staleIfError: { day: 1 } }))))._tag).toBe(
      "InvalidRequestError"
    )
  })
)
