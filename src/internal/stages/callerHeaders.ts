/** Asks the user's `callerHeaders` once for each request, before anything that depends on its cache key. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { identity } from "effect/Function"
import * as Predicate from "effect/Predicate"
import { InvalidRequestError, TimeoutError, type VolleyError } from "../../VolleyError.js"
import { type Caller, factsOf } from "../caller/caller.js"
import { wait } from "../caller/cancel.js"
import { isForCredentials } from "../caller/nesting.js"
import { needingNothing, type UserCode } from "../caller/userCode.js"
import type { Timers } from "../concurrency/timers.js"
import { messageOf } from "../description/messageOf.js"
import { firstHop, type Hop } from "../request/hop.js"
import type { CallerHeaders } from "../request/options.js"
import { forCaller, type Settings } from "../request/settings.js"
import type { Stage } from "./stage.js"
import { maxTokenWaitMillis } from "./state/tokens.js"

interface Parts {
  readonly settings: Settings
  readonly timers: Timers
  readonly userCode: UserCode
}

const evaluate = (callerHeaders: CallerHeaders, { request }: Caller): Effect.Effect<unknown, unknown> => {
  const result: unknown = Effect.isEffect(callerHeaders) ? callerHeaders : callerHeaders(request)
  if (Effect.isEffect(result)) return needingNothing(result)
  return Predicate.isPromiseLike(result) ? Effect.promise(() => result) : Exit.succeed(result)
}

const failed = (caller: Caller, cause: unknown) =>
  new InvalidRequestError({ ...factsOf(caller), reason: `callerHeaders failed (${messageOf(cause)})`, cause })

const tooSlow = (caller: Caller, millis: number) => {
  const reason = `callerHeaders gave nothing within ${millis} ms; check it, or raise the retry policy's timeout`
  return new TimeoutError({ ...factsOf(caller), reason })
}

const awaitHeaders = ({ timers, userCode }: Parts, callerHeaders: CallerHeaders, hop: Hop, caller: Caller) =>
  wait<unknown, VolleyError>(caller, (resume) => {
    const maxMillis = maxTokenWaitMillis(hop.plan.rules)
    const timer = timers.after(maxMillis, () => {
      interrupt()
      resume(Exit.fail(tooSlow(caller, maxMillis)))
    })
    const code = () => evaluate(callerHeaders, caller)
    const interrupt = userCode.start(caller.context, { givesHeaders: true }, code, (exit) => {
      timers.cancel(timer)
      resume(Exit.isSuccess(exit) ? Exit.succeed(exit.value) : Exit.fail(failed(caller, Cause.squash(exit.cause))))
    })
    return () => {
      timers.cancel(timer)
      interrupt()
    }
  })

/** A request's first hop, made anew with its caller's headers. A hop that has them already is given back. */
export const addCallerHeaders = (parts: Parts, hop: Hop, caller: Caller): Effect.Effect<Hop, VolleyError> => {
  const { plan } = hop
  const { callerHeaders } = plan.settings
  if (callerHeaders === undefined) return Exit.succeed(hop)
  // A token is for all callers, and a request that `callerHeaders` makes itself would call it again without end.
  if (caller.nestedIn.some(isForCredentials)) return Exit.succeed(hop)
  return Effect.map(awaitHeaders(parts, callerHeaders, hop, caller), (given) =>
    firstHop({ ...plan, settings: forCaller(plan.settings, given) })
  )
}

export const withCallerHeaders = (parts: Parts): Stage => {
  if (parts.settings.callerHeaders === undefined) return identity
  return (next) => (hop, caller) => Effect.flatMap(addCallerHeaders(parts, hop, caller), (own) => next(own, caller))
}
