import * as Effect from "effect/Effect"
import { Request, RequestQueue, Volley } from "effect-volley"

const { directory, url } = JSON.parse(process.argv[2])
const startedAt = performance.now()

await RequestQueue.response(Request.json(url)).pipe(
  Effect.map(({ source, value }) =>
    console.log(JSON.stringify({ source, id: value.id, firstMillis: performance.now() - startedAt }))
  ),
  Effect.provide(Volley.layer({ cache: { directory } })),
  Effect.runPromise
)
