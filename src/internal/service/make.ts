import * as Effect from "effect/Effect"
import { identity } from "effect/Function"
import type * as Scope from "effect/Scope"
import { InvalidRequestError } from "../../VolleyError.js"
import { toResponse } from "../description/answer.js"
import { knownNames, takeUnknownOptions } from "../description/unknownOptions.js"
import { parseHttpUrl, targetOf, underBase } from "../http/url.js"
import { type Core, makePipeline } from "../pipeline.js"
import { type Given, makeParts } from "../parts.js"
import { atMost } from "../concurrency/fork.js"
import { add } from "./add.js"
import { cacheEntries } from "./cacheEntries.js"
import { download } from "./download/download.js"
import { execute, open } from "./execute.js"
import { stream } from "./follow.js"
import type { Service } from "./types.js"

/** A URL is stored in its normal form, and a `cacheKey` as it was given. */
const forNames = ({ settings }: Core, given: string | URL, invalidate: (name: string) => Effect.Effect<void>) =>
  Effect.suspend(() => {
    const url = parseHttpUrl(underBase(String(given), settings.baseUrl))
    const names = new Set([String(given), url === undefined ? String(given) : targetOf(url)])
    return Effect.all([...names].map(invalidate), { discard: true })
  })

const knownToInvalidate = knownNames<{ soft: boolean }>("invalidate", { soft: 1 })

/** Fails the callers, and gives refreshes and cache writes their grace. */
const shutDown = ({ callers, delivery, dispatchers, refreshes, settings, stopRetrying, work }: Core) =>
  Effect.gen(function* () {
    const millis = settings.shutdownGraceMillis
    callers.close()
    stopRetrying()
    if (dispatchers.isPaused()) yield* refreshes.giveUp("unsent")
    yield* delivery.stopHolding ?? Effect.void
    // Under a TestClock the grace ends when a test says so, or else in real time.
    if (!work.isIdle()) yield* atMost(Effect.race(work.awaitIdle, Effect.sleep(millis)), millis)
    yield* refreshes.giveUp("all")
  })

/** The RequestQueue service, for the life of a scope. */
export const make = (given: Given): Effect.Effect<Service, InvalidRequestError, Scope.Scope> =>
  Effect.gen(function* () {
    if (given.settings.perOrigin.shared && given.cache.fleet === undefined) {
      return yield* new InvalidRequestError({ reason: "perOrigin.shared needs RedisCache.layer as the cache" })
    }
    const parts = yield* makeParts(given)
    const core: Core = { ...parts, ...makePipeline(parts) }
    const { callers, dispatchers, invalidations } = core
    const warnOfUnknownOptions = () => takeUnknownOptions().forEach(core.telemetry.warnOnce)
    warnOfUnknownOptions()
    yield* Effect.addFinalizer(() => shutDown(core))
    return identity<Service>({
      execute: (request) => execute(core, request, identity),
      response: (request) => execute(core, request, toResponse),
      stream: (request) => stream(core, request),
      add: (request, listeners) => add(core, request, listeners),
      download: (request, path, options) => download(core, request, path, options),
      open: (request) => open(core, request),
      cancel: (tag) => Effect.sync(() => callers.cancelTag(tag)),
      cancelWhere: (predicate) => Effect.sync(() => callers.cancelWhere(predicate)),
      invalidate: (url, options) => {
        knownToInvalidate.note(options)
        warnOfUnknownOptions()
        return forNames(core, url, (name) => invalidations.invalidate(name, options?.soft === true))
      },
      invalidatePrefix: (prefix) => forNames(core, prefix, invalidations.invalidatePrefix),
      clearCache: Effect.suspend(() => invalidations.invalidatePrefix("")),
      pause: Effect.sync(() => dispatchers.setPaused(true)),
      resume: Effect.sync(() => dispatchers.setPaused(false)),
      awaitIdle: core.work.awaitIdle,
      settings: core.settings,
      cacheEntries: cacheEntries(core),
      events: core.telemetry.events.stream
    })
  })
