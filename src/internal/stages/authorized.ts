/** The Authenticator's two stages: one adds its token, and the other checks that token at the moment of sending. */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { identity } from "effect/Function"
import { AuthFailureError, TimeoutError, type VolleyError } from "../../VolleyError.js"
import { type Answer, bareMessage, makeAnswer, toRawResponse } from "../description/answer.js"
import * as Fx from "../effect/index.js"
import { type Caller, factsOf, wait } from "../caller/caller.js"
import { fetchesToken, type Tokens } from "./state/tokens.js"
import type { Token } from "../request/auth.js"
import { type Hop, withHeader } from "../request/hop.js"
import type { Timers } from "../concurrency/timers.js"
import type { ExchangeStage, Stage } from "./stage.js"

const MAX_WAIT_MILLIS = 120_000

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

const awaitToken = (tokens: Tokens, timers: Timers, hop: Hop, caller: Caller) =>
  wait<Token, VolleyError>(caller, (resume) => {
    const { mayRetry, timeoutMillis } = hop.plan.rules
    // As long as three attempts may be silent under the default backoff.
    const millis = Math.min(timeoutMillis * (mayRetry ? 7 : 1), MAX_WAIT_MILLIS)
    const timer = timers.at(timers.now() + millis, () => {
      leave(true)
      const reason = `the Authenticator gave no token within ${millis} ms; check it, or raise the retry policy's timeout`
      resume(Exit.fail(new TimeoutError({ ...factsOf(caller), reason })))
    })
    const leave = tokens.await((result) => {
      timers.cancel(timer)
      if ("value" in result) return resume(Exit.succeed(result))
      const response = toRawResponse({ message: DEAD_TOKEN, url: hop.href })
      const reason = "the Authenticator could not get a token; see this error's cause"
      resume(Exit.fail(new AuthFailureError({ ...factsOf(caller), response, reason, cause: result.cause })))
    })
    return () => {
      timers.cancel(timer)
      leave(false)
    }
  })

/** Adds the token, and goes again with the next one when it is refused. */
export const authorized = (tokens: Tokens | undefined, timers: Timers): Stage => {
  if (tokens === undefined) return identity
  return (next) => {
    const send = (hop: Hop, caller: Caller, round: number, resends: number): Effect.Effect<Answer, VolleyError> =>
      Effect.gen(function* () {
        const token = tokens.current() ?? (yield* awaitToken(tokens, timers, hop, caller))
        const answer = yield* next(withToken(hop, token, resends > 0 || round > 1), caller)
        if (answer.message === DEAD_TOKEN) return yield* send(hop, caller, round + 1, resends)
        if (answer.message.status !== 401 || token === tokens.current() || hop.target.payload?.oneShot) return answer
        if (resends >= (tokens.wasAccepted(token) ? MAX_RESENDS : 1)) return answer
        // A 401 says that nothing was done, so even a POST may go again.
        answer.stream?.cancel()
        caller.attempts++
        return yield* send(hop, caller, round + 1, resends + 1)
      })

    return (hop, caller) =>
      wantsToken(hop)
        ? Fx.withFiber((fiber) => (Fx.localOf(fiber, fetchesToken) ? next(hop, caller) : send(hop, caller, 0, 0)))
        : next(hop, caller)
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
