/** Holds the Authenticator's token. However many callers wait for a new one, it is fetched once. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Redacted from "effect/Redacted"
import * as Fx from "../../effect/index.js"
import { isFieldValue } from "../../http/message.js"
import type { Auth, Token } from "../../request/auth.js"
import type { Fork } from "../../concurrency/fork.js"

/** True inside `getToken`, whose own requests cannot wait for the token. */
export const fetchesToken = Fx.makeLocal("fetchesToken", false)

const checkToken = (given: string | Redacted.Redacted): Effect.Effect<Token, Error> => {
  const value: unknown = Redacted.isRedacted(given) ? Redacted.value(given) : given
  return typeof value === "string" && value !== "" && isFieldValue(value)
    ? Effect.succeed({ value })
    : Effect.fail(new Error("the token is not one line of text"))
}

type Waiter = (result: Token | { readonly cause: unknown }) => void

export const makeTokens = ({ getToken, invalidateToken }: Auth, fork: Fork) => {
  const waiters = new Set<Waiter>()
  const accepted = new WeakSet<Token>()
  let current: Token | undefined
  let refused: Token | undefined
  let fetching: Fx.Fiber<Token, unknown> | undefined

  const renew = Effect.gen(function* () {
    const old = refused
    refused = undefined
    if (old !== undefined && invalidateToken !== undefined) yield* invalidateToken(old.value)
    return yield* checkToken(yield* getToken)
  }).pipe((it) => Fx.locally(it, fetchesToken, true))

  /** Gives up the fetch under way, if any, and starts another for those who still wait. */
  const restart = (): void => {
    const abandoned = fetching
    fetching = undefined
    Fx.stop(abandoned)
    if (waiters.size === 0) return
    const fiber = (fetching = fork(Effect.andThen(Fx.yieldNow, renew)))
    fiber.addObserver((exit) => {
      if (fetching !== fiber) return
      const all = [...waiters]
      waiters.clear()
      fetching = undefined
      if (Exit.isSuccess(exit)) current = exit.value
      for (const waiter of all) waiter(Exit.isSuccess(exit) ? exit.value : { cause: Cause.squash(exit.cause) })
    })
  }

  return {
    current: (): Token | undefined => current,
    /** Waits for the next token. Gives what stops waiting, and is told whether the fetch has taken too long. */
    await: (waiter: Waiter) => {
      waiters.add(waiter)
      if (fetching === undefined) restart()
      const awaited = fetching
      return (isOverdue: boolean): void => {
        if (waiters.delete(waiter) && (waiters.size === 0 || (isOverdue && fetching === awaited))) restart()
      }
    },
    accept: (token: Token): void => void accepted.add(token),
    wasAccepted: (token: Token): boolean => accepted.has(token),
    /** A 401 for a token that has been replaced since says nothing about the present one. */
    refuse: (token: Token): void => {
      if (token !== current) return
      refused = token
      current = undefined
    }
  }
}

export type Tokens = ReturnType<typeof makeTokens>
