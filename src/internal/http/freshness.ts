import { type Directives, parseCacheControl } from "./cacheControl.js"
import { parseDate, parseDeltaMillis } from "./dates.js"
import type { Fields, Head, StoredResponse } from "./message.js"

/** How long a stored response may be used, in milliseconds of age. */
export interface Lifetime {
  readonly initialAgeMillis: number
  readonly freshMillis: number
  /** Until this age it is served at once and refreshed behind the caller. */
  readonly usableMillis: number
  readonly directives: Directives
}

/** A request's own lifetimes for a response, in place of the response's headers. */
export type Override = (
  stored: StoredResponse
) => { readonly softMillis: number; readonly hardMillis: number } | undefined

export const CACHE_MODES = ["default", "no-store", "reload", "no-cache", "force-cache", "only-if-cached"] as const

/** How a request uses the cache; the modes of the Fetch standard. */
export type CacheMode = (typeof CACHE_MODES)[number]

/** What the cache rules need to know of a request. */
export interface Ask {
  readonly method: string
  readonly headers: Fields
  readonly mode: CacheMode
  readonly directives: Directives
  readonly override: Override | undefined
  /** The `staleIfError` option, 0 for none. Unlike the directive, it holds against `no-cache` and `must-revalidate`. */
  readonly ifErrorMillis: number
  /** Whether a lifetime may be guessed where none is stated. */
  readonly guesses: boolean
}

// RFC 9110 §15.1
const HEURISTIC_STATUSES = new Set([200, 203, 204, 300, 301, 308, 404, 405, 410, 414, 501])
const HEURISTIC_FRACTION = 0.1
const MAX_HEURISTIC_MILLIS = 24 * 60 * 60 * 1000

/** Whether a response may be stored although it states no lifetime. */
export const allowsHeuristic = (head: Head, directives: Directives): boolean =>
  HEURISTIC_STATUSES.has(head.status) || directives.markedCacheable

/** RFC 9111 §4.2.1 and §4.2.2 */
const freshMillisOf = (stored: StoredResponse, directives: Directives, dateAt: number, guesses: boolean): number => {
  const { headers, receivedAt } = stored
  if (directives.noCache) return 0
  if (directives.maxAgeMillis !== undefined) return directives.maxAgeMillis
  // §5.3: an invalid date is in the past.
  if (headers.expires !== undefined) return Math.max(0, (parseDate(headers.expires, receivedAt) ?? dateAt) - dateAt)
  const modifiedAt = parseDate(headers["last-modified"], receivedAt)
  if (!guesses || modifiedAt === undefined || !allowsHeuristic(stored, directives)) return 0
  return Math.min(Math.max(0, dateAt - modifiedAt) * HEURISTIC_FRACTION, MAX_HEURISTIC_MILLIS)
}

/** RFC 9111 §4.2.3 */
const initialAgeOf = ({ headers, receivedAt, requestedAt }: StoredResponse, dateAt: number): number => {
  // Date counts whole seconds, so a fraction of one is rounding, not age.
  const apparent = Math.floor((receivedAt - dateAt) / 1000) * 1000
  // §5.1: the first member counts, and an invalid one is ignored.
  const claimed = parseDeltaMillis(headers.age?.split(",")[0]?.trim()) ?? 0
  return Math.max(0, apparent, claimed + receivedAt - requestedAt)
}

/** RFC 9111 §4.2.4 */
export const forbidsStale = (directives: Directives): boolean => directives.noCache || directives.mustRevalidate

const guessed = new WeakMap<StoredResponse, Lifetime>()
const stated = new WeakMap<StoredResponse, Lifetime>()

const fromHeaders = (stored: StoredResponse, guesses: boolean): Lifetime => {
  const lifetimes = guesses ? guessed : stated
  let lifetime = lifetimes.get(stored)
  if (lifetime === undefined) {
    const directives = parseCacheControl(stored.headers["cache-control"])
    const dateAt = parseDate(stored.headers.date, stored.receivedAt) ?? stored.receivedAt
    const freshMillis = freshMillisOf(stored, directives, dateAt, guesses)
    const usableMillis = freshMillis + (forbidsStale(directives) ? 0 : (directives.whileRevalidateMillis ?? 0))
    lifetime = { initialAgeMillis: initialAgeOf(stored, dateAt), freshMillis, usableMillis, directives }
    lifetimes.set(stored, lifetime)
  }
  return lifetime
}

/** The lifetime that an override gives. It never applies to an error: one outage must not be kept for an hour. */
export const overridden = (stored: StoredResponse, override: Override | undefined): Lifetime | undefined => {
  const given = stored.status < 400 ? override?.(stored) : undefined
  if (given === undefined) return undefined
  const { ifErrorMillis } = parseCacheControl(stored.headers["cache-control"])
  return {
    initialAgeMillis: 0,
    freshMillis: given.softMillis,
    usableMillis: given.hardMillis,
    directives: { ...parseCacheControl(undefined), ifErrorMillis }
  }
}

export const lifetimeOf = (stored: StoredResponse, ask: Ask): Lifetime =>
  overridden(stored, ask.override) ?? fromHeaders(stored, ask.guesses)

export const ageMillisOf = (stored: StoredResponse, lifetime: Lifetime, now: number): number =>
  lifetime.initialAgeMillis + Math.max(0, now - stored.receivedAt)

export const isFresh = (stored: StoredResponse, guesses: boolean, now: number): boolean => {
  const lifetime = fromHeaders(stored, guesses)
  return !stored.invalidated && ageMillisOf(stored, lifetime, now) < lifetime.freshMillis
}

/** The moment after which a response is of no use without asking its origin. */
export const usefulUntil = (stored: StoredResponse, ask: Ask): number => {
  const { directives, freshMillis, initialAgeMillis, usableMillis } = lifetimeOf(stored, ask)
  const ifErrorMillis = Math.max(directives.ifErrorMillis ?? 0, ask.ifErrorMillis)
  return stored.receivedAt - initialAgeMillis + Math.max(usableMillis, freshMillis + ifErrorMillis)
}
