// Sends a mixed batch through one dispatcher, and prints the queue's events as they happen.
import { NodeRuntime } from "@effect/platform-node"
import { Console, Duration, Effect, Fiber, Stream } from "effect"
import { Request, RequestQueue, Volley } from "effect-volley"
import { startOrigin } from "./origin.js"

const hits = {}
const origin = await startOrigin(({ headers, url }, response) => {
  const hit = (hits[url] ?? 0) + 1
  hits[url] = hit
  if (url === "/profile") response.setHeader("cache-control", "max-age=60")
  if (url === "/news") response.setHeader("cache-control", "max-age=0, stale-while-revalidate=60")
  if (url === "/settings") response.setHeader("cache-control", "no-cache").setHeader("etag", '"1"')
  if (headers["if-none-match"] === '"1"') response.statusCode = 304
  if (url === "/flaky" && hit === 1) response.statusCode = 503
  if (url === "/limited" && hit === 1) response.setHeader("retry-after", "0.2").statusCode = 429
  if (url !== "/endless") response.end(`edition ${hit}`)
})

const get = (path, options) => Request.text(origin + path, options)
const atOnce = (...requests) => Effect.forEach(requests, RequestQueue.execute, { concurrency: "unbounded" })

const words = {
  Queued: ({ request }) => `queued at ${request.priority} priority`,
  CacheHit: ({ stale }) => (stale ? "stale cache hit" : "cache hit"),
  Merged: () => "merged into an equal request",
  Sent: ({ attempt }) => (attempt === 1 ? "sent" : `sent again, attempt ${attempt}`),
  Received: ({ status }) => `got ${status}`,
  Retrying: ({ pause }) => `will retry in ${Math.round(Duration.toMillis(pause))} ms`,
  Held: ({ pause, reason }) => `makes the whole origin wait for ${Duration.toMillis(pause)} ms (${reason})`,
  Paced: ({ perSecond }) => `sets the rate to ${Math.round(perSecond)} a second`,
  Finished: ({ outcome }) => `finished: ${outcome}`
}

let startedAt
const print = (event) => {
  if (!(event._tag in words)) return Effect.void
  startedAt ??= event.at
  const time = `${event.at - startedAt} ms`.padStart(9)
  const path = event.url.slice(origin.length)
  return Console.log(`${time}  #${String(event.id).padEnd(3)}${path.padEnd(11)}${words[event._tag](event)}`)
}

/** Runs an effect, and prints its events. `onEvent` may act on them. */
const scene = (title, effect, onEvent = () => Effect.void) =>
  Effect.gen(function* () {
    yield* Console.log(`\n${title}`)
    const watched = Effect.gen(function* () {
      const events = yield* RequestQueue.subscribe
      const printer = yield* Effect.fork(Stream.runForEach(Stream.tap(events, print), onEvent))
      return { printer, result: yield* effect }
    })
    // When the scope closes, the stream gives the events that are left, and ends.
    const { printer, result } = yield* Effect.scoped(watched)
    yield* Fiber.join(printer)
    return result
  })

Effect.gen(function* () {
  yield* RequestQueue.pause
  yield* scene(
    "Priorities: the most urgent goes first",
    atOnce(...["low", "normal", "high"].map((priority) => get(`/${priority}`, { priority }))),
    ({ request }) => (request.priority === "high" ? RequestQueue.resume : Effect.void)
  )

  yield* scene("Merging: two callers, one request", atOnce(get("/profile"), get("/profile")))
  yield* scene("A cache hit", RequestQueue.execute(get("/profile")))
  yield* scene("A 304: the stored response is confirmed", Effect.repeatN(RequestQueue.execute(get("/settings")), 1))

  const editions = Effect.zipRight(
    RequestQueue.execute(get("/news")),
    Stream.runCollect(RequestQueue.stream(get("/news")))
  )
  const seen = yield* scene("Stale, then fresh", editions)
  for (const { source, value } of seen) yield* Console.log(`${" ".repeat(11)}the caller saw "${value}" (${source})`)

  yield* scene("A retry", RequestQueue.execute(get("/flaky")))

  const endless = Effect.ignore(RequestQueue.execute(get("/endless", { tag: "screen" })))
  yield* scene("A cancel, by tag", endless, ({ _tag }) =>
    _tag === "Sent" ? RequestQueue.cancel("screen") : Effect.void
  )

  yield* scene("A rate limit: the others wait too", atOnce(get("/limited"), get("/next")))
}).pipe(Effect.provide(Volley.layer({ concurrency: 1, cache: "memory", proxy: false })), NodeRuntime.runMain)
