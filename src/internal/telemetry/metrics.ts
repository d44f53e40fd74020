import type { Source } from "../../Response.js"
import * as Fx from "../effect/index.js"

const requestsFrom = (source: string) => Fx.counter("volley_requests", ["source", source])

const requests = {
  network: requestsFrom("network"),
  cache: requestsFrom("cache"),
  revalidated: requestsFrom("revalidated"),
  stale: requestsFrom("stale"),
  none: requestsFrom("none")
}
const retries = Fx.counter("volley_retries")
const merges = Fx.counter("volley_merges")
const notices = { Held: Fx.counter("volley_holds"), Paced: Fx.counter("volley_pace_changes") }
const duration = Fx.histogram("volley_request_duration_ms", { start: 1, factor: 2, count: 17 })

export const countRequest = (source: Source | undefined, millis: number): void => {
  requests[source ?? "none"](1)
  duration(millis)
}

export const countRetry = (): void => retries(1)

export const countMerge = (): void => merges(1)

export const countNotice = (tag: "Held" | "Paced"): void => notices[tag](1)

export const changeQueueDepth = Fx.gauge("volley_queue_depth")
