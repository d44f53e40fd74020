import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type * as Fiber from "effect/Fiber"
import * as Redacted from "effect/Redacted"
import { isFieldValue } from "../http/message.js"
import type { Auth } from "../request/auth.js"
import { type Fork, stop } from "../runtime/fork.js"
import type { Call, Place } from "./call.js"

const checkToken = (given: string | Redacted.Redacted) => {
  const token: unknown = Redacted.isRedacted(given) ? Redacted.value(given) : given
  return typeof token === "string" && token !== "" && isFieldValue(token)
    ? Effect.succeed(token)
    : Effect.fail(new Error("the token is not one line of text"))
}

/** Holds the Authenticator's token. However many calls wait for a new one, it is fetched once. */
export class Tokens implements Place {
  current: string | undefined
  private refused: string | undefined
  private readonly waiting = new Set<Call>()
  private fetching: Fiber.RuntimeFiber<string, unknown> | undefined

  constructor(
    private readonly auth: Auth,
    private readonly fork: Fork,
    private readonly onToken: (call: Call, token: string) => void,
    private readonly onFailure: (call: Call, cause: unknown) => void
  ) {}

  wait(call: Call): void {
    call.place = this
    this.waiting.add(call)
    if (this.fetching !== undefined) return
    const fiber = (this.fetching = this.fork(this.renew()))
    fiber.addObserver((exit) => {
      if (this.fetching === fiber) this.settle(exit)
    })
  }

  leave(call: Call): void {
    this.waiting.delete(call)
    if (this.waiting.size > 0) return
    // A fetch that hangs must not hold up the calls of the future too.
    stop(this.fetching)
    this.fetching = undefined
  }

  /** A 401 for a token that has been replaced since says nothing about the present one. */
  refuse(token: string): void {
    if (token !== this.current) return
    this.refused = token
    this.current = undefined
  }

  private renew(): Effect.Effect<string, unknown> {
    const { getToken, invalidateToken } = this.auth
    const invalidate = Effect.suspend(() => {
      const { refused } = this
      this.refused = undefined
      return refused === undefined || invalidateToken === undefined ? Effect.void : invalidateToken(refused)
    })
    return Effect.flatMap(Effect.zipRight(invalidate, getToken), checkToken)
  }

  private settle(exit: Exit.Exit<string, unknown>): void {
    const calls = [...this.waiting]
    this.waiting.clear()
    this.fetching = undefined
    if (Exit.isSuccess(exit)) this.current = exit.value
    for (const call of calls) call.place = undefined
    for (const call of calls) {
      if (Exit.isSuccess(exit)) this.onToken(call, exit.value)
      else this.onFailure(call, Cause.squash(exit.cause))
    }
  }
}
