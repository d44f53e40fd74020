import * as NodeHttpClient from "@effect/platform-node/NodeHttpClient"
import * as HttpClient from "@effect/platform/HttpClient"
import * as Effect from "effect/Effect"

const { url } = JSON.parse(process.argv[2])

await HttpClient.get(url).pipe(
  Effect.flatMap((response) => response.json),
  Effect.map(({ id }) => console.log(JSON.stringify({ id }))),
  Effect.provide(NodeHttpClient.layerUndici),
  Effect.runPromise
)
