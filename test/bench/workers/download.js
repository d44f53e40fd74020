import { Effect } from "effect"
import { Request, RequestQueue, Volley } from "effect-volley"
import { statSync } from "node:fs"

const { path, url } = JSON.parse(process.argv[2])

await Effect.gen(function* () {
  yield* RequestQueue.download(Request.bytes(`${url}/body/1`), path)
  const [before, startedAt] = [process.memoryUsage.rss(), performance.now()]
  yield* RequestQueue.download(Request.bytes(`${url}/body/1024`), path)
  const addedMib = (1024 * process.resourceUsage().maxRSS - before) / 2 ** 20
  console.log(JSON.stringify({ bytes: statSync(path).size, addedMib, millis: performance.now() - startedAt }))
}).pipe(Effect.provide(Volley.layer({ cache: "none" })), Effect.runPromise)
