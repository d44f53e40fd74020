import { expect, it } from "@effect/vitest"
import * as Effect from "effect/Effect"
import * as Metric from "effect/Metric"
import { get, scripted } from "../support/queue.js"

it.scoped("metrics go to the registry that their queue was built with", () =>
  Effect.gen(function* () {
    const inRegistry = Effect.provideService(Metric.MetricRegistry, new Map())
    const { queue } = yield* inRegistry(scripted({ "*": {} }))
    yield* queue.execute(get("/"))
    const requests = (yield* inRegistry(Metric.snapshot)).filter(({ id }) => id === "volley_requests")
    expect(requests).toMatchObject([{ attributes: { source: "network" }, state: { count: 1 } }])
  })
)
