import { type Directives, parseCacheControl } from "./cacheControl.js"
import { ageMillisOf, type Ask, type CacheMode, forbidsStale, type Lifetime, lifetimeOf } from "./freshness.js"
import { type Fields, type Head, type Message, noBytes, type StoredResponse, tokens } from "./message.js"
import { sliceRange } from "./range.js"
import { isUnavailable } from "./retry.js"
import { forbidsStoring, isSetback } from "./storing.js"
import { matchesVariant } from "./vary.js"

export interface Serve {
  readonly _tag: "Serve"
  readonly stored: StoredResponse
  readonly message: Message
  readonly ageMillis: number
  /** "refreshing" is stale with a refresh due; "stale" is what the request said it would put up with. */
  readonly state: "fresh" | "refreshing" | "stale"
}

export type Decision =
  Serve | { readonly _tag: "Validate"; readonly stored: StoredResponse } | { readonly _tag: "Miss" }

const miss: Decision = { _tag: "Miss" }

/** RFC 9111 §5.4: Pragma counts only where there is no Cache-Control. */
export const requestDirectives = (headers: Fields): Directives =>
  parseCacheControl(
    headers["cache-control"] ??
      (headers.pragma !== undefined && tokens(headers.pragma).includes("no-cache") ? "no-cache" : undefined)
  )

/** The caller asks the origin a question of its own, which the cache must neither answer nor alter. */
export const isConditional = (headers: Fields): boolean =>
  headers["if-none-match"] !== undefined ||
  headers["if-modified-since"] !== undefined ||
  headers["if-match"] !== undefined ||
  headers["if-unmodified-since"] !== undefined ||
  headers["if-range"] !== undefined

/** The part of a stored response that a request asks for, if it can be cut from it. */
export const present = (ask: Ask, stored: StoredResponse): Message | undefined => {
  if (ask.method === "HEAD") return { ...stored, body: noBytes }
  return ask.headers.range === undefined || ask.method !== "GET" ? stored : sliceRange(stored, ask.headers.range)
}

const stateOf = (ask: Ask, stored: StoredResponse, lifetime: Lifetime, ageMillis: number) => {
  const asked = ask.directives
  const remainingMillis = lifetime.freshMillis - ageMillis
  const fresh = remainingMillis > 0 && !stored.invalidated
  if (ask.mode === "force-cache" || ask.mode === "only-if-cached") return fresh ? "fresh" : "stale"
  if (asked.noCache) return undefined
  // RFC 8246: an ordinary reload does not revalidate what is promised not to change.
  if (ask.mode === "no-cache") return fresh && lifetime.directives.immutable ? "fresh" : undefined
  // RFC 9111 §5.2.1
  if (asked.maxAgeMillis !== undefined && ageMillis >= asked.maxAgeMillis) return undefined
  if (asked.minFreshMillis !== undefined && remainingMillis < asked.minFreshMillis) return undefined
  if (fresh) return "fresh"
  // RFC 5861 §3. A request with max-age wants nothing stale unless it adds max-stale (RFC 9111 §5.2.1.1).
  if (ageMillis < lifetime.usableMillis && asked.maxAgeMillis === undefined) return "refreshing"
  const tolerated = asked.maxStaleMillis !== undefined && -remainingMillis <= asked.maxStaleMillis
  return tolerated && !forbidsStale(lifetime.directives) ? "stale" : undefined
}

/** RFC 9111 §4: what to do with a request, given the stored responses for its URL, newest first. */
export const decide = (ask: Ask, responses: ReadonlyArray<StoredResponse>, now: number): Decision => {
  const stored = responses.find((it) => (!it.headOnly || ask.method === "HEAD") && matchesVariant(it, ask.headers))
  const message = stored && present(ask, stored)
  if (stored === undefined || message === undefined) return miss
  const lifetime = lifetimeOf(stored, ask)
  // Stored only because another request overrode its headers.
  if (forbidsStoring(stored, lifetime.directives)) return miss
  const ageMillis = ageMillisOf(stored, lifetime, now)
  const state = stateOf(ask, stored, lifetime, ageMillis)
  return state === undefined ? { _tag: "Validate", stored } : { _tag: "Serve", stored, message, ageMillis, state }
}

/** RFC 5861 §4: the statuses that count as an error. The option also stands in for a rate limit. */
export const isOutage = (ask: Ask, head: Head): boolean =>
  head.status === 500 || isUnavailable(head.status) || (ask.ifErrorMillis > 0 && isSetback(head))

/** RFC 5861 §4: the stale response that may stand in for an error, if any. */
export const decideOnError = (ask: Ask, stored: StoredResponse, now: number): Serve | undefined => {
  const lifetime = lifetimeOf(stored, ask)
  const wantsValidation = ask.mode === "no-cache" || ask.directives.noCache
  const stated = ask.directives.ifErrorMillis ?? (wantsValidation ? undefined : lifetime.directives.ifErrorMillis)
  const byHeaders = forbidsStale(lifetime.directives) ? undefined : stated
  const windowMillis =
    ask.ifErrorMillis > 0 && stored.status < 400 ? Math.max(ask.ifErrorMillis, byHeaders ?? 0) : byHeaders
  if (windowMillis === undefined) return undefined
  const ageMillis = ageMillisOf(stored, lifetime, now)
  const message = present(ask, stored)
  return message !== undefined && ageMillis < lifetime.freshMillis + windowMillis
    ? { _tag: "Serve", stored, message, ageMillis, state: "stale" }
    : undefined
}

/** RFC 9111 §4.3.1: the headers that ask whether a stored response is still good. */
export const validatorsOf = ({ headers, status }: StoredResponse): Fields | undefined => {
  const { etag, "last-modified": modified } = headers
  // An origin ignores preconditions where it would answer with anything but a 2xx (RFC 9110 §13.2.1).
  if (status >= 300 || (etag === undefined && modified === undefined)) return undefined
  const validators: Record<string, string> = {}
  if (etag !== undefined) validators["if-none-match"] = etag
  if (modified !== undefined) validators["if-modified-since"] = modified
  return validators
}

/** What Fetch sends so that caches on the way honour the mode too. */
export const modeHeaders = (mode: CacheMode): Fields | undefined => {
  if (mode === "no-cache") return { "cache-control": "max-age=0" }
  return mode === "no-store" || mode === "reload" ? { "cache-control": "no-cache", pragma: "no-cache" } : undefined
}
