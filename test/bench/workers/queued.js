import { Effect } from "effect"
import { Request, RequestQueue, Volley } from "effect-volley"
import * as Testing from "effect-volley/Testing"
import assert from "node:assert/strict"

const { count } = JSON.parse(process.argv[2])
const priorities = ["immediate", "high", "normal", "low"]

const heap = () => {
  globalThis.gc()
  return process.memoryUsage().heapUsed
}

/** Queues requests with a tag each, cancels every other one by its tag, and lets the rest run. */
const round = (length) =>
  Effect.gen(function* () {
    const ended = { responses: 0, errors: 0 }
    const listeners = { onResponse: () => void ended.responses++, onError: () => void ended.errors++ }
    yield* RequestQueue.pause
    const before = heap()
    let millis = -performance.now()
    for (let tag = 0; tag < length; tag++) {
      yield* RequestQueue.add(
        Request.text(`https://${tag % 10}.test/${tag}`, { tag, priority: priorities[tag % 3] }),
        listeners
      )
    }
    yield* Effect.yieldNow()
    millis += performance.now()
    const bytes = heap() - before
    millis -= performance.now()
    for (let tag = 0; tag < length; tag += 2) yield* RequestQueue.cancel(tag)
    yield* Effect.zipRight(RequestQueue.resume, RequestQueue.awaitIdle)
    millis += performance.now()
    assert.deepEqual(ended, { responses: length / 2, errors: length / 2 })
    return { microsEach: (1000 * millis) / length, bytesEach: bytes / length }
  }).pipe(
    Effect.provide(Volley.layer({ cache: "memory", stack: Testing.makeStack({ "*": {} }).layer })),
    Effect.runPromise
  )

await round(10_000)
console.log(JSON.stringify(await round(count)))
