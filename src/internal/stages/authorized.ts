/** The Authenticator's two stages: one adds its token, and the other checks that token at the moment of sending. */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { identity } from "effect/Function"
import * as Predicate from "effect/Predicate"
import { isTransient } from "../../RetryPolicy.js"
import { AuthFailureError, isVolleyError, TimeoutError, type VolleyError } from "../../VolleyError.js"
import { type Caller, factsOf } from "../caller/caller.js"
import { unlessAborted, wait } from "../caller/cancel.js"
import type { Timers } from "../concurrency/timers.js"
import { type Answer, bareMessage, makeAnswer, toRawResponse } from "../description/answer.js"
import * as Fx from "../effect/index.js"
import type { Token } from "../request/auth.js"
import { type Hop, withHeader } from "../request/hop.js"
import { mayResend } from "../request/resend.js"
import type { Telemetry } from "../telemetry/telemetry.js"
import type { ExchangeStage, Send, Stage } from "./stage.js"
import { maxTokenWaitMillis, type Tokens } from "./state/tokens.js"

interface Renewing {
  readonly tokens: Tokens
  readonly timers: Timers
  readonly telemetry: Telemetry
}

const MAX_CAUSES = 4

/** How often a request is resent when tokens that did work keep expiring under it. */
const MAX_RESENDS = 3

/** What a request gets, without being sent, when its token has been refused while it was queued. */
const DEAD_TOKEN = bareMessage(401)

export const wantsToken = ({ headers, origin, plan }: Hop): boolean => {
  const { auth } = plan.settings
  return auth !== undefined && headers[auth.header] === undefined && auth.origins.has(origin)
}

export const withToken = (hop: Hop, token: Token, isLastToken = false): Hop => {
  const { header = "", prefix = "" } = hop.plan.settings.auth ?? {}
  return { ...withHeader(hop, header, prefix + token.value), token, isLastToken }
}

const noTokenInTime = (caller: Caller, millis: number) => {
  const reason = `the Authenticator gave no token within ${millis} ms; check it, or raise the retry policy's timeout`
  return new TimeoutError({ ...factsOf(caller), reason })
}

const noToken = (caller: Caller, hop: Hop, cause: unknown) => {
  const response = toRawResponse({ message: DEAD_TOKEN, url: hop.href })
  const reason = "the Authenticator could not get a token; see this error's cause"
  return new AuthFailureError({ ...factsOf(caller), response, reason, cause })
}

const awaitToken = ({ timers, tokens }: Renewing, hop: Hop, caller: Caller) =>
  wait<Token, VolleyError>(caller, (resume) => {
    const maxMillis = maxTokenWaitMillis(hop.plan.rules)
    const timer = timers.after(maxMillis, () => {
      leave()
      resume(Exit.fail(noTokenInTime(caller, maxMillis)))
    })
    const leave = tokens.await({
      context: caller.context,
      maxMillis,
      onResult: (result) => {
        timers.cancel(timer)
        resume("value" in result ? Exit.succeed(result) : Exit.fail(noToken(caller, hop, result.cause)))
      }
    })
    return () => {
      timers.cancel(timer)
      leave()
    }
  })

/** Whether the token's own server is down, by an error of this library's among the causes. */
const mayPass = (error: unknown, depth = 0): boolean => {
  if (isVolleyError(error) && (isTransient(error) || error._tag === "ServerError")) return true
  return depth < MAX_CAUSES && Predicate.hasProperty(error, "cause") && mayPass(error.cause, depth + 1)
}

/** A patient request waits out an outage of the token's server, or one that is short would fail a whole batch. */
const awaitTokenPatiently = (parts: Renewing, hop: Hop, caller: Caller): Effect.Effect<Token, VolleyError> =>
  Fx.catchAll(awaitToken(parts, hop, caller), (error) => {
    const { telemetry, timers, tokens } = parts
    const { isPatient, maxRetryAfterMillis } = hop.plan.rules
    const mayWait = isPatient && caller.aborted === undefined && mayPass(error)
    const next = mayWait ? tokens.nextTry(maxRetryAfterMillis) : undefined
    if (next === undefined) return Exit.fail(error)

    const notice = { _tag: "Held", origin: hop.origin, reason: "outage" } as const
    if (next.isFirst) telemetry.notify(caller, notice, "the Authenticator cannot get a token")
    return Effect.flatMap(unlessAborted(caller, timers.sleep(next.inMillis)), () => {
      const token = tokens.current()
      return token === undefined ? awaitTokenPatiently(parts, hop, caller) : Exit.succeed(token)
    })
  })

const sendWithToken = (parts: Renewing, next: Send, hop: Hop, caller: Caller) =>
  Effect.gen(function* () {
    const { tokens } = parts
    let resends = 0
    let firstSerial: number | undefined
    while (true) {
      const token = tokens.current() ?? (yield* awaitTokenPatiently(parts, hop, caller))
      firstSerial ??= token.serial
      // Once two tokens have died since this request began, a third will fare no better for being replaced.
      const isLastToken = resends > 0 || token.serial - firstSerial > 1
      const answer: Answer = yield* next(withToken(hop, token, isLastToken), caller)
      if (answer.message === DEAD_TOKEN) continue

      const wasReplaced = answer.message.status === 401 && token !== tokens.current()
      const maxResends = tokens.wasAccepted(token) ? MAX_RESENDS : 1
      if (!wasReplaced || resends >= maxResends || !mayResend(hop, "turned down")) return answer

      answer.stream?.cancel()
      caller.attempts++
      resends++
    }
  })

/** Adds the token, and goes again with the next one when it is refused. */
export const authorized = (tokens: Tokens | undefined, timers: Timers, telemetry: Telemetry): Stage => {
  if (tokens === undefined) return identity
  const parts = { tokens, timers, telemetry }
  return (next) => (hop, caller) => {
    const isForToken = caller.nestedIn.some((callback) => callback.fetchesToken)
    return wantsToken(hop) && !isForToken ? sendWithToken(parts, next, hop, caller) : next(hop, caller)
  }
}

/** Sends no token that is known to be dead, and learns from the answer whether this one is. */
export const withCurrentToken = (tokens: Tokens | undefined): ExchangeStage => {
  if (tokens === undefined) return identity
  return (next) => (attempt) => {
    const { hop } = attempt
    const { token } = hop
    if (token === undefined) return next(attempt)
    if (token !== tokens.current()) return Exit.succeed(makeAnswer(hop, DEAD_TOKEN, "network"))
    return Effect.map(next(attempt), (answer) => {
      const status = answer.wire?.status ?? Infinity
      if (status < 400) tokens.accept(token)
      if (status === 401 && (!hop.isLastToken || tokens.wasAccepted(token))) tokens.refuse(token)
      return answer
    })
  }
}
