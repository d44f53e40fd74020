import { expect, it } from "@effect/vitest"
import { Effect, Schedule } from "effect"
import { RetryPolicy } from "effect-volley"
import { get, scripted } from "../support/queue.js"

const schedule = Schedule.forever
const base = RetryPolicy.make({ schedule, maxRetries: 3, retryOn: () => true })

it.scoped.each([
  [{ retry: { schedule, maxRetries: 1, retryOn: () => true } }, {}, 2],
  [{}, { retry: { schedule, maxRetries: 4, retryOn: () => true } }, 5],
  [{}, { retry: RetryPolicy.withOptions(base, { maxRetries: 1 }) }, 2],
  [{}, { retry: RetryPolicy.withOptions({ maxRetries: undefined })(base) }, 4]
])("a policy may be its options, or a changed copy of another (%#)", ([ofQueue, ofRequest, attempts]) =>
  Effect.gen(function* () {
    const { queue, sent } = yield* scripted({ "*": { status: 404 } }, ofQueue)
    yield* Effect.flip(queue.execute(get("/", ofRequest)))
    expect(sent).toHaveLength(attempts)
  })
)

it.scoped.each([
  [{ maxRetries: -1 }, "maxRetries must be"],
  [3, "retry must be"],
  [[100, 200], "retry must be"]
])("a bad one fails its request (%#)", ([retry, words]) =>
  Effect.gen(function* () {
    const { queue } = yield* scripted({ "*": {} })
    expect((yield* Effect.flip(queue.execute(get("/", { retry })))).message).toContain(words)
  })
)
