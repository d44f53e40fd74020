/** A queue's metrics. They go to the registry, and carry the tags, with which its layer was built. */
import * as Effect from "effect/Effect"
import type { Source } from "../../Response.js"
import * as Fx from "../effect/index.js"

const metricsIn = (environment: Fx.Environment) => {
  const { counter, gauge, histogram } = Fx.metricsOf(environment)
  const requestsFrom = (source: string) => counter("volley_requests", ["source", source])
  const requests = {
    network: requestsFrom("network"),
    cache: requestsFrom("cache"),
    revalidated: requestsFrom("revalidated"),
    stale: requestsFrom("stale"),
    none: requestsFrom("none")
  }
  const retries = counter("volley_retries")
  const merges = counter("volley_merges")
  const notices = { Held: counter("volley_holds"), Paced: counter("volley_pace_changes") }
  const duration = histogram("volley_request_duration_ms", { start: 1, factor: 2, count: 17 })

  return {
    countRequest: (source: Source | undefined, millis: number): void => {
      requests[source ?? "none"](1)
      duration(millis)
    },
    countRetry: (): void => retries(1),
    countMerge: (): void => merges(1),
    countNotice: (tag: "Held" | "Paced"): void => notices[tag](1),
    changeQueueDepth: gauge("volley_queue_depth")
  }
}

export type Metrics = ReturnType<typeof metricsIn>

export const makeMetrics: Effect.Effect<Metrics> = Fx.withFiber((fiber) =>
  Effect.succeed(metricsIn(Fx.environmentOf(fiber)))
)
