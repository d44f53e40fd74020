import * as Metric from "effect/Metric"
import * as MetricBoundaries from "effect/MetricBoundaries"
import * as MetricKey from "effect/MetricKey"
import type { Source } from "../../Response.js"

const noTags: [] = []

// Tagged in the key: `Metric.tagged` would look the series up again on every update.
const requestsFrom = (source: string) =>
  Metric.fromMetricKey(MetricKey.tagged(MetricKey.counter("volley_requests"), "source", source))

const requests = {
  network: requestsFrom("network"),
  cache: requestsFrom("cache"),
  revalidated: requestsFrom("revalidated"),
  stale: requestsFrom("stale"),
  none: requestsFrom("none")
}
const retries = Metric.counter("volley_retries")
const merges = Metric.counter("volley_merges")
const holds = Metric.counter("volley_holds")
const paceChanges = Metric.counter("volley_pace_changes")
const queueDepth = Metric.gauge("volley_queue_depth")
const duration = Metric.histogram(
  "volley_request_duration_ms",
  MetricBoundaries.exponential({ start: 1, factor: 2, count: 17 })
)

/** `source` is undefined for a request that got no response. */
export const countRequest = (source: Source | undefined, millis: number): void => {
  requests[source ?? "none"].unsafeUpdate(1, noTags)
  duration.unsafeUpdate(millis, noTags)
}

export const countRetry = (): void => retries.unsafeUpdate(1, noTags)

export const countMerge = (): void => merges.unsafeUpdate(1, noTags)

export const countNotice = (tag: "Held" | "Paced"): void =>
  (tag === "Held" ? holds : paceChanges).unsafeUpdate(1, noTags)

export const changeQueueDepth = (change: number): void => queueDepth.unsafeModify(change, noTags)
