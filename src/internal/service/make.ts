/** Puts the RequestQueue service together. */
import * as Effect from "effect/Effect"
import { identity } from "effect/Function"
import type * as Scope from "effect/Scope"
import { InvalidRequestError } from "../../VolleyError.js"
import { knownNames, takeUnknownOptions } from "../description/unknownOptions.js"
import { parseHttpUrl, targetOf, underBase } from "../http/url.js"
import { type Core, makePipeline } from "../pipeline.js"
import { type Given, makeParts } from "../parts.js"
import { add } from "./add.js"
import { makeBatchHost } from "../batch/host.js"
import { openBody } from "./body.js"
import { cacheEntries } from "./cacheEntries.js"
import { download } from "./download/download.js"
import { execute, open } from "./execute.js"
import { stream } from "./follow.js"
import { response } from "./response.js"
import { shutDown } from "./shutDown.js"
import type { Service } from "./types.js"

/** A URL is stored in its normal form, and a `cacheKey` as it was given. */
const namesOf = (given: string | URL, baseUrl: URL | undefined): Array<string> => {
  const url = parseHttpUrl(underBase(String(given), baseUrl))
  return [...new Set([String(given), url === undefined ? String(given) : targetOf(url)])]
}

/** In a stored URL the base's query comes after the whole path, so it is no part of a prefix of that path. */
const prefixesOf = (given: string | URL, baseUrl: URL | undefined): Array<string> => {
  const isOfPath = baseUrl !== undefined && !String(given).includes("?")
  return namesOf(given, isOfPath ? new URL(baseUrl.origin + baseUrl.pathname) : baseUrl)
}

/** Every invalidation takes effect before any is waited for. */
const invalidateAll = (names: ReadonlyArray<string>, invalidate: (name: string) => Effect.Effect<void>) =>
  Effect.suspend(() => Effect.all(names.map(invalidate), { discard: true }))

const knownToInvalidate = knownNames<{ soft: boolean }>("invalidate", { soft: 1 })

/** The RequestQueue service, for the life of a scope. */
export const make = (given: Given): Effect.Effect<Service, InvalidRequestError, Scope.Scope> =>
  Effect.gen(function* () {
    if (given.settings.perOrigin.shared && given.cache.fleet === undefined) {
      return yield* new InvalidRequestError({ reason: "perOrigin.shared needs RedisCache.layer as the cache" })
    }
    const parts = yield* makeParts(given)
    const core: Core = { ...parts, ...makePipeline(parts) }
    const { callers, dispatchers, invalidations } = core
    const { baseUrl } = given.settings
    const warnOfUnknownOptions = () => takeUnknownOptions().forEach(core.telemetry.warnOnce)
    warnOfUnknownOptions()
    const batchHost = makeBatchHost(core)
    yield* Effect.addFinalizer(() => shutDown(core, batchHost))
    return identity<Service>({
      execute: (request) => execute(core, request, identity),
      response: (request) => response(core, request),
      stream: (request) => stream(core, request),
      add: (request, listeners) => add(core, request, listeners),
      download: (request, path, options) => download(core, request, path, options),
      open: (request) => open(core, request),
      openBody: (request) => openBody(core, request),
      cancel: (tag) => Effect.sync(() => callers.cancelTag(tag)),
      cancelWhere: (predicate) => Effect.sync(() => callers.cancelWhere(predicate)),
      invalidate: (url, options) => {
        knownToInvalidate.note(options)
        warnOfUnknownOptions()
        return invalidateAll(namesOf(url, baseUrl), (name) => invalidations.invalidate(name, options?.soft === true))
      },
      invalidatePrefix: (prefix) => invalidateAll(prefixesOf(prefix, baseUrl), invalidations.invalidatePrefix),
      clearCache: Effect.suspend(() => invalidations.invalidatePrefix("")),
      pause: Effect.sync(() => dispatchers.setPaused(true)),
      resume: Effect.sync(() => dispatchers.setPaused(false)),
      awaitIdle: core.work.awaitIdle,
      batchHost,
      settings: () => core.settings,
      cacheEntries: cacheEntries(core),
      subscribe: core.telemetry.events.subscribe,
      events: core.telemetry.events.stream
    })
  })
