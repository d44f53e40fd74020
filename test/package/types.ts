/** What the published types promise. docs.js compiles this beside the examples of the docs. */
import { Data, Effect, Schema } from "effect"
import { Client, Parser, Request, RequestQueue, type VolleyError } from "effect-volley"
import * as RedisCache from "effect-volley/RedisCache"
import { createClient } from "redis"
import { expectTypeOf } from "vitest"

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
