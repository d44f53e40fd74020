import { Effect } from "effect"
import { Parser, Request, RequestQueue, Volley } from "effect-volley"
import * as Image from "effect-volley/Image"

const { route, sizes, url } = JSON.parse(process.argv[2])
const parser = { xml: Parser.xml, image: Image.parser({ maxWidth: 100 }) }[route] ?? Parser.discard

const fetchOne = (size) => RequestQueue.execute(Request.make(`${url}/${route}/${size}`, parser))

const queueMany = (size) =>
  Effect.gen(function* () {
    let refusal
    const listeners = { onError: (error) => void (refusal ??= error) }
    yield* RequestQueue.pause
    for (let index = 0; index < size; index++) yield* RequestQueue.add(Request.text(`${url}/${index}`), listeners)
    yield* Effect.sleep(1)
    if (refusal !== undefined) yield* refusal
  })

const measure = (size) =>
  Effect.gen(function* () {
    const startedAt = performance.now()
    const outcome = yield* Effect.either(route === "pending" ? queueMany(size) : fetchOne(size))
    return { size, millis: performance.now() - startedAt, error: outcome.left?._tag, limit: outcome.left?.limit }
  }).pipe(Effect.provide(Volley.layer({ cache: "none", maxPending: 10_000 })))

// Once unmeasured, so that both sides have loaded and made what they need.
const warmUp = Effect.forEach(route === "pending" ? [] : sizes, measure)
console.log(
  JSON.stringify({ results: await Effect.runPromise(Effect.zipRight(warmUp, Effect.forEach(sizes, measure))) })
)
