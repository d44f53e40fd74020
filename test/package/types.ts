/** What the published types promise. docs.js compiles this beside the examples of the docs. */
import type { HttpClient } from "@effect/platform"
import { Data, Effect, type Layer, pipe, Redacted, Schedule, Schema, type Scope, type Stream } from "effect"
import type { Cache, Delivery, HttpStack, Response, VolleyError } from "effect-volley"
import { Authenticator, Body, Client, Network, Parser, Request, RequestQueue, Volley } from "effect-volley"
import * as RedisCache from "effect-volley/RedisCache"
import { createClient } from "redis"
import * as v from "valibot"
import { expectTypeOf } from "vitest"
import { z } from "zod"

class Mine extends Data.TaggedError("Mine") {}
class Refused extends Data.TaggedError("Refused") {}
type Needed = { readonly _: "Needed" }
type Queue = RequestQueue.RequestQueue
declare const needy: Effect.Effect<number, Mine, Needed>

const parser = Parser.mapError(
  Parser.mapEffect(Parser.text, () => needy),
  () => new Refused()
)

expectTypeOf(RequestQueue.execute(Request.make("", parser))).toEqualTypeOf<
  Effect.Effect<number, Mine | Refused | VolleyError.VolleyError, Needed | Queue>
>()
expectTypeOf(Request.schemaJson("", Schema.DateFromString)).toEqualTypeOf<Request.Request<Date>>()

const text = Request.text("")

expectTypeOf(RequestQueue.add(text, { onResponse: ({ value }) => value.length })).toEqualTypeOf<
  Effect.Effect<RequestQueue.Handle, never, Queue>
>()
expectTypeOf(RequestQueue.add(text, { onResponse: () => needy })).toEqualTypeOf<
  Effect.Effect<RequestQueue.Handle, never, Needed | Queue>
>()
expectTypeOf(Effect.asVoid(RequestQueue.download(text, "", { onProgress: () => needy }))).toEqualTypeOf<
  Effect.Effect<void, Mine | VolleyError.VolleyError | VolleyError.FileError, Needed | Queue>
>()

expectTypeOf(Client.make().fetch).toExtend<typeof fetch>()
expectTypeOf(createClient()).toExtend<RedisCache.Client>()

// Schemas
const zodUser = z.object({ id: z.string().transform(Number) })
const valibotUser = v.object({ id: v.pipe(v.string(), v.transform(Number)) })
class User extends Schema.Class<User>("User")({ id: Schema.Number }) {}
class Problem extends Schema.TaggedError<Problem>()("Problem", { title: Schema.String }) {}
declare const needySchema: Schema.Schema<Date, string, Needed>

expectTypeOf(Request.schemaJson("", zodUser)).toEqualTypeOf<Request.Request<{ id: number }>>()
expectTypeOf(Request.schemaJson("", valibotUser)).toEqualTypeOf<Request.Request<{ id: number }>>()
expectTypeOf(Request.schemaJson("", User)).toEqualTypeOf<Request.Request<User>>()
expectTypeOf(Request.schemaJson("", Schema.standardSchemaV1(User))).toEqualTypeOf<Request.Request<User>>()
expectTypeOf(Request.schemaJson("", needySchema)).toEqualTypeOf<Request.Request<Date, never, Needed>>()
expectTypeOf(Parser.json.pipe(Parser.decode(zodUser))).toEqualTypeOf<Parser.Parser<{ id: number }>>()
expectTypeOf(Parser.decode(Parser.json, valibotUser)).toEqualTypeOf<Parser.Parser<{ id: number }>>()
expectTypeOf(Parser.errorSchema(Parser.text, needySchema)).toEqualTypeOf<Parser.Parser<string, Date, Needed>>()
// @ts-expect-error: it is no schema.
Request.schemaJson("", { id: Number })

const refusing = Parser.text.pipe(Parser.errorSchema(Problem), Parser.errorSchema(zodUser))
expectTypeOf(refusing).toEqualTypeOf<Parser.Parser<string, Problem | { id: number }>>()

// Request options
const secret = Redacted.make("secret")
const urlParams = { a: new Date(), b: new Set([1]), c: new URL("https://a.test"), d: secret, e: { f: [1n, null] } }

Request.json("", { urlParams, headers: { "x-who": secret }, json: { a: 1 }, timeout: "1 second" })
Request.json("", { urlParams: new Map([["a", new Date()]]), headers: new Map([["x-who", secret]]) })
Request.json("", { retry: Schedule.recurWhile((error: VolleyError.VolleyError) => error._tag === "ServerError") })
Client.make({ retry: Schedule.recurs(3), headers: { "x-who": secret } })
Body.form(urlParams)
// @ts-expect-error: a function has no form as a parameter.
Request.json("", { urlParams: { a: () => 1 } })
// @ts-expect-error: a Schedule is given the request's error.
Request.json("", { retry: Schedule.recurWhile((count: number) => count < 3) })
// @ts-expect-error: the platform's request brings its own body.
Volley.withRequestOptions({ json: 1 })

// Pages, downloads and bodies
const list = Request.make(
  "",
  Parser.mapEffect(Parser.text, () => needy)
)
type Pages = Stream.Stream<Response.Response<number>, Mine | VolleyError.VolleyError, Needed | Queue>

expectTypeOf(RequestQueue.pages(list)).toEqualTypeOf<Pages>()
expectTypeOf(RequestQueue.pages(list, { next: ({ value }) => value > 0 && { urlParams } })).toEqualTypeOf<Pages>()
expectTypeOf(list.pipe(RequestQueue.pages())).toEqualTypeOf<Pages>()
expectTypeOf(list.pipe(RequestQueue.pages({ maxPages: 2 }))).toEqualTypeOf<Pages>()
expectTypeOf(list.pipe(RequestQueue.pages({ next: ({ value }) => value.toFixed() }))).toEqualTypeOf<Pages>()
expectTypeOf(pipe(list, RequestQueue.pages({ next: ({ value }) => (value ? list : null) }))).toEqualTypeOf<Pages>()
// @ts-expect-error: the next page must be of the same type.
RequestQueue.pages(list, { next: () => text })
// @ts-expect-error: the next page must be of the same type.
list.pipe(RequestQueue.pages({ next: () => text }))
// @ts-expect-error: a URL is no request.
RequestQueue.pages("https://a.test")

expectTypeOf(text.pipe(RequestQueue.download("", { onProgress: () => needy }), Effect.asVoid)).toEqualTypeOf<
  Effect.Effect<void, Mine | VolleyError.VolleyError | VolleyError.FileError, Needed | Queue>
>()
expectTypeOf(list.pipe(RequestQueue.body)).toEqualTypeOf<
  Stream.Stream<Uint8Array, Mine | VolleyError.VolleyError, Needed | Queue>
>()
void Client.make().download(text, "", { keepPartial: true })
expectTypeOf(Client.make().body(text)).toEqualTypeOf<AsyncGenerator<Uint8Array, void>>()

// Layers have the errors and the needs of all their options.
type Tagged<Name> = { readonly _: Name }
type Invalid = VolleyError.InvalidRequestError
declare const needing: <Name extends string>(name: Name) => Effect.Effect<string, Mine, Tagged<Name>>
declare const cache: Layer.Layer<Cache.Cache, Tagged<"no disk">, Tagged<"Disk">>
declare const stack: Layer.Layer<HttpStack.HttpStack, Tagged<"no socket">, Tagged<"Socket">>
declare const delivery: Layer.Layer<Delivery.Delivery, Tagged<"no screen">, Tagged<"Screen">>
declare const network: Layer.Layer<Network.Network, Tagged<"no log">, Tagged<"Log"> | HttpStack.HttpStack>

const authenticator = Authenticator.make({
  origins: [],
  getToken: needing("Vault"),
  invalidateToken: () => needing("Audit")
})
const services = { cache, stack, delivery, network, authenticator }
type Errors = Tagged<"no disk"> | Tagged<"no socket"> | Tagged<"no screen"> | Tagged<"no log"> | Invalid
type Tokens = Tagged<"Vault"> | Tagged<"Audit">
type Needs = Tagged<"Disk"> | Tagged<"Socket"> | Tagged<"Screen"> | Tagged<"Log"> | Tokens

expectTypeOf(Volley.layer()).toEqualTypeOf<Layer.Layer<Queue, Invalid>>()
expectTypeOf(Volley.layer({ network: Network.layer })).toEqualTypeOf<Layer.Layer<Queue, Invalid>>()
expectTypeOf(Volley.layer({ intercept: async (it, next) => next(it) })).toEqualTypeOf<Layer.Layer<Queue, Invalid>>()
expectTypeOf(Volley.layer({ intercept: (it, next) => next(it) })).toEqualTypeOf<Layer.Layer<Queue, Invalid>>()
expectTypeOf(
  Volley.layer({ ...services, intercept: (request, next) => Effect.andThen(needing("Signer"), next(request)) })
).toEqualTypeOf<Layer.Layer<Queue, Errors, Needs | Tagged<"Signer">>>()
expectTypeOf(Volley.layer({ callerHeaders: async ({ url }) => ({ url }) })).toEqualTypeOf<Layer.Layer<Queue, Invalid>>()
expectTypeOf(
  Volley.layer({ ...services, callerHeaders: Effect.as(needing("User"), { authorization: "" }) })
).toEqualTypeOf<Layer.Layer<Queue, Errors, Needs | Tagged<"User">>>()
expectTypeOf(Request.text("", { body: new Blob([]), retry: { maxRetries: 1 } })).toEqualTypeOf<
  Request.Request<string>
>()
// @ts-expect-error A value goes in `json`.
Request.text("", { body: { name: "Ada" } })
expectTypeOf(Volley.layerHttpClient(services)).toEqualTypeOf<
  Layer.Layer<Queue | HttpClient.HttpClient, Errors, Needs>
>()
expectTypeOf(Volley.make(services)).toEqualTypeOf<Effect.Effect<Volley.Queue, Errors, Needs | Scope.Scope>>()
expectTypeOf(Volley.make()).toEqualTypeOf<Effect.Effect<Volley.Queue, Invalid, Scope.Scope>>()
expectTypeOf(RequestQueue.layer({ authenticator })).toEqualTypeOf<
  Layer.Layer<Queue, Invalid, Cache.Cache | Network.Network | Delivery.Delivery | Tokens>
>()
expectTypeOf(RequestQueue.execute(text).pipe(Effect.provide(Volley.layer({ cache: "none" })))).toEqualTypeOf<
  Effect.Effect<string, VolleyError.VolleyError>
>()

export const wrapped = <E, R>(options: Volley.Options<E, R>): Layer.Layer<Queue, E | Invalid, R> =>
  Volley.layer(options)

// @ts-expect-error: a script has no services to give.
Client.make({ authenticator })
// @ts-expect-error: it is no option.
Volley.layer({ cache, baseURL: "" })

type BatchError = VolleyError.FileError | VolleyError.InvalidRequestError | VolleyError.CancelledError
type Summary = RequestQueue.BatchSummary
declare const ids: Stream.Stream<number, Refused>

expectTypeOf(
  RequestQueue.batch(["a"], {
    request: (id) => Request.make(id, parser),
    onResponse: ({ value }, id) => {
      expectTypeOf([value, id] as const).toEqualTypeOf<readonly [number, string]>()
    },
    onError: (error) => {
      expectTypeOf(error).toEqualTypeOf<Mine | Refused | VolleyError.VolleyError | VolleyError.InDoubtError>()
    }
  })
).toEqualTypeOf<Effect.Effect<Summary, BatchError, Needed | Queue>>()
expectTypeOf(
  ids.pipe(
    RequestQueue.batch({
      request: (id) => Request.text(id.toFixed()),
      onResponse: ({ value }) => (value.length > 0 ? needy : undefined)
    })
  )
).toEqualTypeOf<Effect.Effect<Summary, Mine | Refused | BatchError, Needed | Queue>>()
expectTypeOf(
  RequestQueue.batch(new Set([1]), {
    request: (id) => Effect.as(needy, Request.text(id.toFixed())),
    onResponse: ({ value }) => expectTypeOf(value).toEqualTypeOf<string>()
  })
).toEqualTypeOf<Effect.Effect<Summary, Mine | BatchError, Needed | Queue>>()
expectTypeOf(
  Client.make().batch([1], {
    request: async (id) => Request.text(id.toFixed()),
    onResponse: async ({ value }) => expectTypeOf(value).toEqualTypeOf<string>(),
    signal: AbortSignal.timeout(1)
  })
).toEqualTypeOf<Promise<Summary>>()

type ItemError = VolleyError.VolleyError | VolleyError.InDoubtError
type Searching = { readonly _: "Searching" }
declare const search: Effect.Effect<number | undefined, Refused, Searching>

expectTypeOf(
  RequestQueue.forEach(
    [{ id: "a" }],
    (row, { emit, step }) =>
      Effect.gen(function* () {
        expectTypeOf(row).toEqualTypeOf<{ id: string }>()
        const number = yield* step("create", needy, { reconcile: search })
        expectTypeOf(number).toEqualTypeOf<number>()
        // @ts-expect-error What reconcile finds becomes the step's result, so it must have that type.
        void step("other", needy, { reconcile: Effect.succeed("text") })
        yield* emit(number)
      }),
    {
      key: (row) => row.id,
      onError: (error, row) => {
        expectTypeOf(error._tag).toEqualTypeOf<(Mine | ItemError)["_tag"]>()
        expectTypeOf(row).toEqualTypeOf<{ id: string }>()
      }
    }
  )
).toEqualTypeOf<Effect.Effect<Summary, BatchError, Needed | Searching | Queue>>()
expectTypeOf(
  ids.pipe(
    RequestQueue.forEach((id) => Effect.succeed(id.toFixed()), { onError: () => needy, reconcile: () => search })
  )
).toEqualTypeOf<Effect.Effect<Summary, Mine | Refused | BatchError, Needed | Searching | Queue>>()
expectTypeOf(
  Client.make().forEach(new Set([1]), async (id, { signal, step }) => {
    expectTypeOf(signal).toEqualTypeOf<AbortSignal>()
    const text = await step("name", async () => id.toFixed(), { reconcile: async () => (id > 0 ? "found" : undefined) })
    expectTypeOf(text).toEqualTypeOf<string>()
  })
).toEqualTypeOf<Promise<Summary>>()
// @ts-expect-error A key is a string or a number.
void Client.make().forEach([{ id: 1 }], () => {}, { key: (row) => row })
// @ts-expect-error Only forEach has an output.
void Client.make().batch([""], { request: (url) => Request.text(url), output: "rows.ndjson" })

// A function of the user's own may pass the needs of its options on.
export const layerOf = <E, R>(options: Volley.Options<E, R>): Layer.Layer<RequestQueue.RequestQueue, unknown, R> =>
  Volley.layer(options)
