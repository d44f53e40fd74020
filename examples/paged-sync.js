// Reads every page of an API within its rate limit, twice. The second sync costs only 304s.
import { NodeRuntime } from "@effect/platform-node"
import { Console, Effect, Schema, Stream } from "effect"
import { Request, RequestQueue, Volley } from "effect-volley"
import { startOrigin } from "./origin.js"

const origin = await startOrigin(({ headers, url }, response) => {
  const page = Number(new URLSearchParams(url.split("?")[1]).get("page"))
  const etag = `"page-${page}"`
  response.writeHead(headers["if-none-match"] === etag ? 304 : 200, { etag, "cache-control": "no-cache" })
  response.end(JSON.stringify({ items: [`item ${page}a`, `item ${page}b`], next: page < 5 ? page + 1 : null }))
})

const Page = Schema.Struct({ items: Schema.Array(Schema.String), next: Schema.OptionFromNullOr(Schema.Number) })

const pages = Stream.paginateEffect(1, (page) =>
  RequestQueue.response(Request.schemaJson(`${origin}/items`, Page, { urlParams: { page }, priority: "low" })).pipe(
    Effect.map((response) => [response, response.value.next])
  )
)

const sync = Effect.gen(function* () {
  const responses = [...(yield* Stream.runCollect(pages))]
  const items = responses.flatMap(({ value }) => value.items)
  yield* Console.log(`${items.length} items from ${responses.map(({ source }) => source).join(", ")}`)
})

Effect.repeatN(sync, 1).pipe(
  Effect.provide(
    Volley.layer({ perOrigin: { rate: { limit: 4, interval: "500 millis" } }, cache: "memory", proxy: false })
  ),
  NodeRuntime.runMain
)
