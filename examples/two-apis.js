// Two APIs as Effect services, each with a queue of its own, and a test of them on swapped layers.
import { Config, ConfigProvider, Context, Effect, Layer, Redacted, Schedule, Schema } from "effect"
import { Parser, Request, Volley } from "effect-volley"
import * as Testing from "effect-volley/Testing"
import assert from "node:assert/strict"

// What the server knows about the user whom it is serving.
class UserToken extends Context.Tag("UserToken")() {}

const Profile = Schema.Struct({ name: Schema.String })
const Order = Schema.Struct({ id: Schema.Number })
class OutOfStock extends Schema.TaggedError()("OutOfStock", { item: Schema.String }) {}

// Each request carries its user's token, so each user has a part of the cache to themselves.
class Accounts extends Effect.Service()("Accounts", {
  scoped: Effect.gen(function* () {
    const callerHeaders = Effect.map(UserToken, (token) => ({ "x-user-token": token }))
    const queue = yield* Volley.make({ baseUrl: yield* Config.url("ACCOUNTS_URL"), callerHeaders, cache: "memory" })
    return { me: queue.execute(Request.schemaJson("/me", Profile)) }
  })
}) {}

// This one has a single key for the whole program, and an error of its own.
class Shop extends Effect.Service()("Shop", {
  scoped: Effect.gen(function* () {
    const baseUrl = yield* Config.url("SHOP_URL")
    const headers = { "x-api-key": yield* Config.redacted("SHOP_KEY") }
    const queue = yield* Volley.make({ baseUrl, headers, cache: "none", retry: Schedule.recurs(3) })
    const parser = Parser.schemaJson(Order).pipe(Parser.errorSchema(OutOfStock))
    const order = (json) => queue.execute(Request.make("/orders", parser, { method: "POST", json }))
    return { order }
  })
}) {}

const buy = (item) =>
  Effect.gen(function* () {
    const { name } = yield* (yield* Accounts).me
    const { id } = yield* (yield* Shop).order({ item, name })
    return `${name} has order ${id}`
  }).pipe(Effect.catchTag("OutOfStock", ({ item }) => Effect.succeed(`No more ${item}`)))

// In production, this sends through the default stack, and Config reads the environment.
const Apis = Layer.merge(Accounts.Default, Shop.Default)

// The test swaps the stack and the Config.
const scripted = Testing.makeStack({
  "GET /me": ({ headers }) => ({ json: { name: headers["x-user-token"] === "t1" ? "Ann" : "Bob" } }),
  "POST /orders": [{ json: { id: 1 } }, { status: 409, json: { _tag: "OutOfStock", item: "tea" } }]
})
const config = { ACCOUNTS_URL: "https://accounts.test", SHOP_URL: "https://shop.test", SHOP_KEY: "key" }

const buyAs = (token) => Effect.provideService(buy("tea"), UserToken, Redacted.make(token))
const results = await Effect.all([buyAs("t1"), buyAs("t2")]).pipe(
  Effect.provide(Layer.provide(Apis, scripted.layer)),
  Effect.withConfigProvider(ConfigProvider.fromJson(config)),
  Effect.runPromise
)

assert.deepEqual(results, ["Ann has order 1", "No more tea"])
assert.deepEqual(
  scripted.sent.map(({ headers }) => headers["x-user-token"] ?? headers["x-api-key"]),
  ["t1", "key", "t2", "key"]
)
console.log(results.join("\n"))
