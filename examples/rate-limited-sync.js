// Pages through an API that allows 80 requests each half second, and fetches every item, with no limit configured.
import { NodeRuntime } from "@effect/platform-node"
import { Console, Effect, Logger, LogLevel, Stream } from "effect"
import { Request, RequestQueue, Volley } from "effect-volley"
import { startOrigin } from "./origin.js"

const [ITEMS, PAGE, QUOTA] = [200, 50, 80]

let [used, resetsAt, refused] = [0, 0, 0]
const origin = await startOrigin(({ url }, response) => {
  if (Date.now() >= resetsAt) [used, resetsAt] = [0, Date.now() + 500]
  response.setHeader("x-ratelimit-remaining", Math.max(0, QUOTA - ++used)).setHeader("x-ratelimit-reset", resetsAt)
  if (used > QUOTA) return (refused++, response.writeHead(429).end())
  if (url.startsWith("/items/")) return response.end(JSON.stringify({ name: url }))
  const from = Number(url.split("?from=")[1] ?? 0)
  if (from + PAGE < ITEMS) response.setHeader("link", `</items?from=${from + PAGE}>; rel="next"`)
  response.end(JSON.stringify(Array.from({ length: PAGE }, (_, index) => from + index)))
})

const draw = (share) => process.stdout.write(`\r[${"#".repeat(40 * share).padEnd(40)}] ${Math.floor(100 * share)}%`)

RequestQueue.pages(Request.json(`${origin}/items`)).pipe(
  Stream.flatMap(({ value }) => Stream.fromIterable(value)),
  Stream.mapEffect((id) => RequestQueue.execute(Request.json(`${origin}/items/${id}`)), { concurrency: 100 }),
  Stream.runFold(0, (count) => (draw((count + 1) / ITEMS), count + 1)),
  Effect.flatMap((count) => Console.log(`\n${count} of ${ITEMS} items, ${refused} refused`)),
  Effect.provide(Volley.layer({ cache: "memory", proxy: false })),
  // Each hold is a log line, which would break the bar.
  Logger.withMinimumLogLevel(LogLevel.Warning),
  NodeRuntime.runMain
)
