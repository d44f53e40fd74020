import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import { identity } from "effect/Function"
import * as Queue from "effect/Queue"
import { Cache } from "../../Cache.js"
import { Delivery } from "../../Delivery.js"
import { Network } from "../../Network.js"
import type { Service } from "../../RequestQueue.js"
import { toResponse } from "../answer.js"
import { everything, type Selection } from "../cache/store.js"
import { add } from "../caller/add.js"
import { Desk } from "../caller/desk.js"
import { download } from "../caller/download.js"
import { execute, open, stream } from "../caller/execute.js"
import { parseHttpUrl, targetOf } from "../http/url.js"
import type { Settings } from "../request/settings.js"
import { makeFork, realSleep } from "../runtime/fork.js"
import { Timers } from "../runtime/timers.js"
import { Work } from "../runtime/work.js"
import { Shelf } from "../shelf/shelf.js"
import { Telemetry } from "../telemetry/telemetry.js"
import { Calls } from "./calls.js"
import { type Job, NetworkDispatchers } from "./networkDispatcher.js"
import { type Parts, Router } from "./router.js"

/** A URL is stored in its normal form, and a `cacheKey` as it was given. */
const namesOf = (given: string | URL): Array<string> => {
  const url = parseHttpUrl(String(given))
  return [...new Set([String(given), url === undefined ? String(given) : targetOf(url)])]
}

const shutDown = ({ delivery, parts, router: { flights } }: Desk) =>
  Effect.gen(function* () {
    const { calls, dispatchers, settings, telemetry, timers, work } = parts
    calls.shutDown()
    flights.close(false)
    yield* delivery.stopHolding ?? Effect.void
    // Under a TestClock the grace ends when a test says so, or else in real time.
    const grace = Effect.race(Effect.sleep(settings.shutdownGraceMillis), realSleep(settings.shutdownGraceMillis))
    const waits = settings.shutdownGraceMillis === Infinity ? work.awaitIdle : Effect.race(work.awaitIdle, grace)
    if (!work.idle) yield* Effect.interruptible(waits)
    flights.close(true)
    yield* dispatchers.close()
    timers.close()
    yield* telemetry.events.close
  })

/** Wires a queue's parts together, for the life of a scope. */
export const make = (settings: Settings) =>
  Effect.gen(function* () {
    const cache = yield* Cache
    const fork = yield* makeFork
    const timers = new Timers(yield* Effect.clock, fork)
    const work = new Work()
    const shelf = new Shelf(cache, work, timers, fork)
    const calls = new Calls(settings.maxPending, work, timers)
    const telemetry = new Telemetry(timers)
    const dispatchers = new NetworkDispatchers(yield* Queue.unbounded<Job>(), settings, timers, fork)
    const parts: Parts = { settings, fork, timers, work, shelf, calls, telemetry, dispatchers, network: yield* Network }
    const router = new Router(parts, yield* Queue.unbounded<void>())
    const desk = new Desk(parts, router, yield* Delivery)

    if (cache.watch !== undefined) {
      yield* cache.watch((change) => {
        // While reports are interrupted, anything may be invalidated unheard.
        const selection = change._tag === "Changed" ? change.selection : everything
        if (selection._tag !== "Key") shelf.outdate(selection)
      })
    }
    yield* Effect.forkScoped(Effect.interruptible(router.cacheDispatcher.run))
    yield* Effect.addFinalizer(() => shutDown(desk))

    const invalidate = (selections: Array<Selection>, soft = false) =>
      Effect.suspend(() => Effect.asVoid(Fiber.awaitAll(selections.map((it) => shelf.invalidate(it, soft)))))

    return identity<Service>({
      execute: (request) => execute(desk, request, identity),
      response: (request) => execute(desk, request, toResponse),
      stream: (request) => stream(desk, request),
      add: (request, listeners) => add(desk, request, listeners),
      download: (request, path, options) => download(desk, request, path, options),
      open: (request) => open(desk, request),
      cancel: (tag) => Effect.sync(() => calls.cancelTag(tag)),
      cancelWhere: (predicate) => Effect.sync(() => calls.cancelWhere(predicate)),
      invalidate: (url, options) =>
        invalidate(
          namesOf(url).map((name) => ({ _tag: "Name", name })),
          options?.soft
        ),
      invalidatePrefix: (start) => invalidate(namesOf(start).map((prefix) => ({ _tag: "Prefix", prefix }))),
      clearCache: invalidate([everything]),
      pause: Effect.sync(() => void (dispatchers.paused = true)),
      resume: Effect.sync(() => dispatchers.resume()),
      awaitIdle: work.awaitIdle,
      events: telemetry.events.stream
    })
  })
