import { parseDeltaMillis } from "./dates.js"
import { tokens } from "./message.js"

/** The directives of RFC 9111 §5.2, RFC 5861 and RFC 8246 that bear on a private cache. */
export interface Directives {
  readonly noStore: boolean
  readonly noCache: boolean
  /** The fields of a qualified `no-cache="…"`. */
  readonly noCacheFields: ReadonlyArray<string>
  readonly mustRevalidate: boolean
  readonly mustUnderstand: boolean
  /** `public` or `private`: either lets a private cache store any status. */
  readonly markedCacheable: boolean
  readonly immutable: boolean
  readonly onlyIfCached: boolean
  readonly maxAgeMillis: number | undefined
  readonly maxStaleMillis: number | undefined
  readonly minFreshMillis: number | undefined
  readonly whileRevalidateMillis: number | undefined
  readonly ifErrorMillis: number | undefined
}

/** Splits at commas outside quoted strings, in one pass. */
const members = (text: string): Array<string> => {
  const found: Array<string> = []
  let start = 0
  let quoted = false
  for (let i = 0; i < text.length; i++) {
    if (quoted && text[i] === "\\") i++
    else if (text[i] === '"') quoted = !quoted
    else if (text[i] === "," && !quoted) {
      found.push(text.slice(start, i))
      start = i + 1
    }
  }
  // A quote that never closes must not hide a no-store behind it.
  return quoted ? [...found, ...text.slice(start).split(",")] : [...found, text.slice(start)]
}

const parse = (text: string): Directives => {
  const found = new Map<string, Array<string>>()
  for (const member of members(text)) {
    const equals = member.indexOf("=")
    const name = (equals < 0 ? member : member.slice(0, equals)).trim().toLowerCase()
    const argument = equals < 0 ? "" : member.slice(equals + 1).trim()
    const all = found.get(name) ?? []
    all.push(/^"(.*)"$/.exec(argument)?.[1] ?? argument)
    found.set(name, all)
  }
  // §4.2.1: the first of a repeated directive counts, and a malformed lifetime is no lifetime.
  const millis = (name: string) => (found.has(name) ? (parseDeltaMillis(found.get(name)?.[0]) ?? 0) : undefined)
  const noCache = found.get("no-cache") ?? []
  return {
    noStore: found.has("no-store"),
    noCache: noCache.includes(""),
    noCacheFields: noCache.flatMap(tokens),
    mustRevalidate: found.has("must-revalidate"),
    mustUnderstand: found.has("must-understand"),
    markedCacheable: found.has("public") || found.has("private"),
    immutable: found.has("immutable"),
    onlyIfCached: found.has("only-if-cached"),
    maxAgeMillis: millis("max-age"),
    maxStaleMillis: found.get("max-stale")?.[0] === "" ? Infinity : millis("max-stale"),
    minFreshMillis: millis("min-fresh"),
    whileRevalidateMillis: millis("stale-while-revalidate"),
    ifErrorMillis: millis("stale-if-error")
  }
}

const none = parse("")

// An origin sends the same few values over and over, and each response is consulted several times.
const parsed = new Map<string, Directives>()

export const parseCacheControl = (text: string | undefined): Directives => {
  if (text === undefined) return none
  let directives = parsed.get(text)
  if (directives === undefined) {
    if (parsed.size >= 128) parsed.clear()
    directives = parse(text)
    parsed.set(text, directives)
  }
  return directives
}
