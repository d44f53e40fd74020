/** The jar's two stages: one adds its cookies for the cache to see, and the other renews them and stores new ones. */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { identity } from "effect/Function"
import type { VolleyError } from "../../VolleyError.js"
import { factsOf } from "../caller/caller.js"
import { wait } from "../caller/cancel.js"
import type { CallerContext } from "../caller/context.js"
import { transportError } from "../caller/errors.js"
import type { LendableSlot } from "../caller/nesting.js"
import type { UserCode } from "../caller/userCode.js"
import type { Timers } from "../concurrency/timers.js"
import { messageOf } from "../description/messageOf.js"
import * as Fx from "../effect/index.js"
import type { Attempt } from "../flight/attempt.js"
import { mergeCookies } from "../http/cookies.js"
import { type Fields, type Head, isFieldValue, without } from "../http/message.js"
import { type Hop, withHeaders } from "../request/hop.js"
import type { CookieJar } from "../request/options.js"
import type { Settings } from "../request/settings.js"
import { TransportError } from "../stack/exchange.js"
import type { ExchangeStage, Stage } from "./stage.js"

const MAX_WAIT_MILLIS = 10_000

interface Parts {
  readonly settings: Settings
  readonly userCode: UserCode
  readonly timers: Timers
}

const tooSlow = () =>
  new TransportError({ kind: "Timeout", message: `the cookie jar took more than ${MAX_WAIT_MILLIS} ms` })

const jarFailed = (cause: unknown) =>
  new TransportError({ kind: "Invalid", message: `the cookie jar failed (${messageOf(cause)})`, cause })

/** Calls the jar, for a bounded time. Gives what stops waiting for it. */
const callJar = <A>(
  { timers, userCode }: Parts,
  { context, slot }: { readonly context: CallerContext; readonly slot?: LendableSlot },
  operation: () => Promise<A>,
  onExit: (exit: Exit.Exit<A, TransportError>) => void
): (() => void) => {
  const call = userCode.begin(context, { slot })
  const timer = timers.after(MAX_WAIT_MILLIS, () => finish(Exit.fail(tooSlow())))
  const stop = () => {
    timers.cancel(timer)
    call.end()
  }
  const finish = (exit: Exit.Exit<A, TransportError>) => {
    stop()
    onExit(exit)
  }
  call.call(operation).then(
    (value) => finish(Exit.succeed(value)),
    (cause) => finish(Exit.fail(jarFailed(cause)))
  )
  return stop
}

const readCookies = async (jar: CookieJar, { href, target }: Hop): Promise<string | undefined> => {
  const kept = (await jar.getCookieString(href)) || undefined
  if (kept !== undefined && !isFieldValue(kept)) throw new Error("its cookies are not one line of Latin-1 text")
  return mergeCookies(target.headers.cookie, kept)
}

const writeCookies = async (jar: CookieJar, lines: ReadonlyArray<string>, url: string): Promise<void> => {
  for (const line of lines) {
    try {
      await jar.setCookie(line, url)
    } catch {
      // RFC 6265 §5.3: a cookie that is not acceptable is ignored.
    }
  }
}

const withCookieHeader = (headers: Fields, cookie: string | undefined): Fields =>
  cookie === undefined ? without(headers, (name) => name === "cookie") : { ...headers, cookie }

const withCookie = (hop: Hop, cookie: string | undefined): Hop =>
  cookie === hop.headers.cookie ? hop : withHeaders(hop, withCookieHeader(hop.headers, cookie))

/** Cookies are credentials, so they partition the cache and the flights. */
export const withCookies = (parts: Parts): Stage => {
  const jar = parts.settings.cookies
  if (jar === undefined) return identity
  return (next) => (hop, caller) => {
    const toOwnError = (error: TransportError) => transportError(error, factsOf(caller))
    const cookie = wait<string | undefined, VolleyError>(caller, (resume) =>
      callJar(
        parts,
        { context: caller.context },
        () => readCookies(jar, hop),
        (exit) => resume(Exit.mapError(exit, toOwnError))
      )
    )
    return Effect.flatMap(cookie, (value) => next(withCookie(hop, value), caller))
  }
}

/** A request that has been queued or retried goes with the cookies of the moment. */
export const withCurrentCookies = (parts: Parts): ExchangeStage => {
  const jar = parts.settings.cookies
  if (jar === undefined) return identity

  const inSlot = <A>({ context, controls }: Attempt, operation: () => Promise<A>) =>
    Fx.callback<A, TransportError>((resume) => callJar(parts, { context, slot: controls.slot }, operation, resume))

  const store = (attempt: Attempt, head: Head | undefined): Effect.Effect<void, TransportError> => {
    if (head === undefined || head.setCookies.length === 0) return Effect.void
    return inSlot(attempt, () => writeCookies(jar, head.setCookies, attempt.hop.href))
  }

  return (next) => (attempt) =>
    Effect.gen(function* () {
      const cookie = yield* inSlot(attempt, () => readCookies(jar, attempt.hop))

      let lastHead: Head | undefined
      const exchange = next({
        ...attempt,
        hop: withCookie(attempt.hop, cookie),
        headers: withCookieHeader(attempt.headers, cookie),
        onHead: (head) => {
          lastHead = head
        }
      })
      // RFC 6265 §5.2: the cookies of a response count though its body breaks off.
      const answer = yield* Effect.onError(exchange, () => Effect.asVoid(Effect.exit(store(attempt, lastHead))))

      yield* Effect.onError(store(attempt, answer.wire), () => Effect.sync(() => answer.stream?.cancel()))
      return answer
    })
}
