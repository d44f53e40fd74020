/**
 * Holds the Authenticator's token. However many callers wait for a new one, it is fetched once.
 *
 * The fetch belongs to none of them, so it goes on when they leave. It is taken to have hung only when it has lasted
 * longer than the queue's own policy, and every caller who has waited for it, would wait.
 */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Redacted from "effect/Redacted"
import { type CallerContext, unawaited } from "../../caller/context.js"
import type { UserCode } from "../../caller/userCode.js"
import type { Timer, Timers } from "../../concurrency/timers.js"
import type { Rules } from "../../description/types.js"
import { requestDefaults } from "../../caller/requestDefaults.js"
import * as Fx from "../../effect/index.js"
import { isFieldValue } from "../../http/message.js"
import { probeGapMillis } from "../../rateLimit/patience.js"
import type { Auth, Token } from "../../request/auth.js"

const MAX_WAIT_MILLIS = 120_000

const MIN_RETRY_GAP_MILLIS = 1000

/** As long as three attempts may be silent under the default backoff. */
export const maxTokenWaitMillis = ({ mayRetry, timeoutMillis }: Rules): number =>
  Math.min(timeoutMillis * (mayRetry ? 7 : 1), MAX_WAIT_MILLIS)

export interface Waiter {
  readonly context: CallerContext
  readonly maxMillis: number
  readonly onResult: (result: Token | { readonly cause: unknown }) => void
}

interface Fetch {
  readonly startedAt: number
  hangsAt: number
  readonly interrupt: () => void
}

const checkToken = (given: string | Redacted.Redacted, serial: number): Effect.Effect<Token, Error> => {
  const value: unknown = Redacted.isRedacted(given) ? Redacted.value(given) : given
  return typeof value === "string" && value !== "" && isFieldValue(value)
    ? Effect.succeed({ value, serial })
    : Effect.fail(new Error("the token is not one line of text"))
}

export const makeTokens = (auth: Auth, queueRules: Rules, userCode: UserCode, timers: Timers) => {
  const waiters = new Set<Waiter>()
  const accepted = new WeakSet<Token>()
  let fetched = 0
  let current: Token | undefined
  let refused: Token | undefined
  let fetch: Fetch | undefined
  let hangCheck: Timer | undefined
  /** Fetches have been failing in a way that may pass. */
  let outage: { readonly since: number; retryAt: number } | undefined

  const renew = Effect.gen(function* () {
    // The first waiter is not yet in line, and must not be answered before it is.
    yield* Fx.yieldNow
    const old = refused
    refused = undefined
    if (old !== undefined && auth.invalidateToken !== undefined) yield* auth.invalidateToken(old.value)
    const given = yield* auth.getToken
    fetched++
    return yield* checkToken(given, fetched)
  })

  // The first caller's request options, such as its tag or timeout, must not end a fetch that others wait for.
  const renewForAll = () => Fx.locally(renew, requestDefaults, {})

  const finish = (exit: Exit.Exit<Token, unknown>): void => {
    const answered = [...waiters]
    waiters.clear()
    fetch = undefined
    timers.cancel(hangCheck)
    if (Exit.isSuccess(exit)) {
      current = exit.value
      outage = undefined
    }
    const result = Exit.isSuccess(exit) ? exit.value : { cause: Cause.squash(exit.cause) }
    for (const waiter of answered) waiter.onResult(result)
  }

  const stopFetching = (): void => {
    fetch?.interrupt()
    fetch = undefined
  }

  /** Sees to it that a fetch which has not hung is under way, if anybody waits. */
  const keepFetching = (newcomers: Iterable<Waiter>): void => {
    timers.cancel(hangCheck)
    const [first] = waiters
    if (first === undefined) return

    const now = timers.now()
    if (fetch === undefined || now >= fetch.hangsAt) {
      stopFetching()
      const interrupt = userCode.start(unawaited(first.context), { fetchesToken: true }, renewForAll, finish)
      fetch = { startedAt: now, hangsAt: now + maxTokenWaitMillis(queueRules), interrupt }
    }
    for (const { maxMillis } of newcomers) fetch.hangsAt = Math.max(fetch.hangsAt, fetch.startedAt + maxMillis)
    hangCheck = timers.at(fetch.hangsAt, () => keepFetching(waiters))
  }

  /** After a failure that may pass. Patient callers try again together, unless there has never been a token. */
  const nextTry = (maxWaitMillis: number): { readonly inMillis: number; readonly isFirst: boolean } | undefined => {
    if (fetched === 0) return undefined
    const now = timers.now()
    if (outage !== undefined && now - outage.retryAt > maxWaitMillis) outage = undefined
    const isFirst = outage === undefined
    outage ??= { since: now, retryAt: now }
    const millisSoFar = now - outage.since
    if (millisSoFar >= maxWaitMillis) return undefined
    if (outage.retryAt <= now) outage.retryAt = now + Math.max(probeGapMillis(millisSoFar), MIN_RETRY_GAP_MILLIS)
    return { inMillis: outage.retryAt - now, isFirst }
  }

  return {
    nextTry,
    current: (): Token | undefined => current,
    /** Waits for the next token. Gives what stops waiting. */
    await: (waiter: Waiter): (() => void) => {
      waiters.add(waiter)
      keepFetching([waiter])
      return () => {
        waiters.delete(waiter)
        // A timer would keep a script alive that has nothing left to do.
        if (waiters.size === 0) timers.cancel(hangCheck)
      }
    },
    accept: (token: Token): void => {
      accepted.add(token)
    },
    wasAccepted: (token: Token): boolean => accepted.has(token),
    /** A 401 for a token that has been replaced since says nothing about the present one. */
    refuse: (token: Token): void => {
      if (token !== current) return
      refused = token
      current = undefined
    },
    close: stopFetching
  }
}

export type Tokens = ReturnType<typeof makeTokens>
