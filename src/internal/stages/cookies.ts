/** The jar's two stages: one adds its cookies for the cache to see, and the other renews them and feeds it. */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { identity } from "effect/Function"
import { type Fields, isFieldValue, without } from "../http/message.js"
import { factsOf, unlessAborted } from "../caller/caller.js"
import { transportError } from "../caller/errors.js"
import { type Hop, withHeaders } from "../request/hop.js"
import type { CookieJar } from "../request/options.js"
import { messageOf } from "../description/messageOf.js"
import { TransportError } from "../stack/exchange.js"
import type { ExchangeStage, Stage } from "./stage.js"

const MAX_WAIT_MILLIS = 10_000

const overdue = Effect.flatMap(Effect.sleep(MAX_WAIT_MILLIS), () =>
  Effect.fail(new TransportError({ kind: "Timeout", message: `the cookie jar took more than ${MAX_WAIT_MILLIS} ms` }))
)

const consult = <A>(operation: () => Promise<A>): Effect.Effect<A, TransportError> =>
  Effect.tryPromise({
    try: operation,
    catch: (cause) =>
      new TransportError({ kind: "Invalid", message: `the cookie jar failed (${messageOf(cause)})`, cause })
  }).pipe(Effect.raceFirst(overdue))

const nameOf = (pair: string) => pair.split("=", 1)[0]?.trim()

/** The request's own cookies, and those of the jar that have other names. */
const cookieFor = (jar: CookieJar, { href, target }: Hop) =>
  consult(async () => {
    const [own, kept] = [target.headers.cookie, (await jar.getCookieString(href)) || undefined]
    if (kept !== undefined && !isFieldValue(kept)) throw new Error("its cookies are not one line of Latin-1 text")
    if (own === undefined || kept === undefined) return own ?? kept
    const taken = new Set(own.split(";").map(nameOf))
    return [own, ...kept.split(/; */).filter((pair) => !taken.has(nameOf(pair)))].join("; ")
  })

const setting = (headers: Fields, cookie: string | undefined): Fields =>
  cookie === undefined ? without(headers, (name) => name === "cookie") : { ...headers, cookie }

const withCookie = (hop: Hop, cookie: string | undefined): Hop =>
  cookie === hop.headers.cookie ? hop : withHeaders(hop, setting(hop.headers, cookie))

/** Cookies are credentials, so they partition the cache and the flights. */
export const withCookies = (jar: CookieJar | undefined): Stage => {
  if (jar === undefined) return identity
  return (next) => (hop, caller) => {
    const cookie = Effect.mapError(cookieFor(jar, hop), (error) => transportError(error, factsOf(caller)))
    return Effect.flatMap(unlessAborted(caller, cookie), (it) => next(withCookie(hop, it), caller))
  }
}

/** RFC 6265 §5.3: a cookie that is not acceptable is ignored. */
const feed = (jar: CookieJar, lines: ReadonlyArray<string>, url: string) =>
  consult(async () => {
    for (const line of lines) await new Promise((resolve) => resolve(jar.setCookie(line, url))).catch(() => {})
  })

/** A request that has been queued or retried goes with the cookies of the moment. */
export const withCurrentCookies = (jar: CookieJar | undefined): ExchangeStage => {
  if (jar === undefined) return identity
  return (next) => (attempt) =>
    Effect.gen(function* () {
      const cookie = yield* cookieFor(jar, attempt.hop)
      const answer = yield* next({
        ...attempt,
        hop: withCookie(attempt.hop, cookie),
        headers: setting(attempt.headers, cookie)
      })
      const lines = answer.wire?.setCookies ?? []
      if (lines.length === 0) return answer
      yield* Effect.onError(feed(jar, lines, attempt.hop.href), () => Exit.succeed(answer.stream?.cancel()))
      return answer
    })
}
