/** What an attempt's outcome means for its flight: whether another may follow, and what its callers are told if not. */
import * as Cause from "effect/Cause"
import * as Exit from "effect/Exit"
import type { VolleyError } from "../../VolleyError.js"
import { factsOf } from "../caller/caller.js"
import { statusError, transportError } from "../caller/errors.js"
import { formatted, refusalAdvice } from "../caller/refusalAdvice.js"
import type { Timers } from "../concurrency/timers.js"
import { type Answer, bareMessage, makeAnswer } from "../description/answer.js"
import { markPassing } from "../description/passing.js"
import type { Outcome, Unsent } from "../dispatch/job.js"
import { askedWaitMillis } from "../http/rateLimit.js"
import { isFailing } from "../http/retry.js"
import { withoutCookies } from "../http/sharing.js"
import type { Verdict } from "../rateLimit/blame.js"
import { describeSetback } from "../rateLimit/notices.js"
import { type Fate, fateOf, isWrite, mayHaveActed, mayResend } from "../request/resend.js"
import { TransportError } from "../stack/exchange.js"
import { deadlineOf, type Flight } from "./flight.js"

/** An attempt that failed in a way that another might mend. */
export interface Failure {
  /** What the retry policy is asked about. */
  readonly error: VolleyError
  readonly verdict: Verdict
  /** The wait that the origin has asked for. */
  readonly askedMillis: number | undefined
  /** It was not sent, because the probe ahead of it has just failed. The error is the probe's. */
  readonly wasSkipped: boolean
}

/** The fate that a retry may rely on. A write that was turned down goes again only if that was for the rate. */
const fateForRetry = ({ hop, openWrites, sends }: Flight, outcome: Outcome): Fate => {
  const { request, rules } = hop.plan
  if (Exit.isFailure(outcome)) {
    const fate = sends.at(-1)?.fate
    // The body that would have said why it was turned down has not come.
    const mayBeForRate = fate === "turned down" && rules.resendRefused
    return (fate === "never left" || mayBeForRate) && openWrites === 0 ? fate : "in doubt"
  }
  // `intercept` may have put an API's own refusal into the usual terms, so its reply counts for its last send.
  const hasActedBefore = sends.slice(0, -1).some(({ fate, method }) => isWrite(request, method) && mayHaveActed(fate))
  const { message, refusal } = outcome.value
  const isForRate = rules.resendRefused && (refusal !== undefined || message.status === 529)
  return isForRate && !hasActedBefore ? fateOf(hop, message, refusal) : "in doubt"
}

export const mayTryAgain = (flight: Flight, outcome: Outcome): boolean => {
  // Such an answer came from the cache, or was given in the origin's place.
  if (Exit.isSuccess(outcome) && outcome.value.wire === undefined) return false
  return flight.hop.plan.rules.mayRetry && mayResend(flight.hop, fateForRetry(flight, outcome))
}

const isPassing = ({ hop, openWrites }: Flight, { message: { status }, refusal }: Answer): boolean => {
  // An API that takes idempotency keys says so while an earlier attempt is still at work.
  const isStillAtWork = status === 409 && openWrites > 0
  return refusal !== undefined || isStillAtWork || (hop.plan.rules.isPatient && isFailing(status))
}

/** Undefined for an outcome that no attempt would mend. */
export const failureOf = (flight: Flight, outcome: Outcome, verdict: Verdict, timers: Timers): Failure | undefined => {
  const { hop, networkMillis } = flight
  const facts = () => factsOf({ request: hop.plan.request, baseUrl: hop.plan.settings.baseUrl, networkMillis })
  if (Exit.isFailure(outcome)) {
    const cause = Cause.squash(outcome.cause)
    if (!(cause instanceof TransportError)) return undefined
    return { error: transportError(cause, facts()), verdict, askedMillis: undefined, wasSkipped: false }
  }

  const { message, refusal } = outcome.value
  if (message.status < 400 && refusal === undefined) return undefined
  // The same token would only be refused again. The callers get a new one.
  if (message.status === 401 && hop.token !== undefined) return undefined

  const error = statusError(outcome.value, facts())
  if (isPassing(flight, outcome.value)) markPassing(error)
  const askedMillis = askedWaitMillis(message, timers.wallTime(), refusal !== undefined)
  return { error, verdict, askedMillis, wasSkipped: false }
}

const gaveUpAfter = (waitedMillis: number): string =>
  `the origin has taken nothing for ${formatted(waitedMillis)}, which is as long as the retry policy waits`

/** Another job's setback, as the outcome of one that is not sent. Of a response to somebody else it has only the status. */
export const outcomeOfUnsent = ({ hop, key, lastFailure }: Flight, unsent: Unsent): Outcome => {
  const { setback } = unsent
  const hasGivenUp = unsent._tag === "GivenUp"
  if (hasGivenUp && lastFailure !== undefined) return lastFailure

  if (Exit.isSuccess(setback.outcome)) {
    const { message, refusal } = setback.outcome.value
    const shown = setback.key.credentials === key.credentials ? withoutCookies(message) : bareMessage(message.status)
    return Exit.succeed(makeAnswer(hop, shown, "network", { refusal }))
  }
  if (!hasGivenUp) return setback.outcome
  const message = `it was not sent: ${gaveUpAfter(unsent.waitedMillis)}; the last probe met ${describeSetback(setback)}`
  return Exit.fail(new TransportError({ kind: "NoConnection", message, cause: Cause.squash(setback.outcome.cause) }))
}

/** The outcome with which a flight ends. A refusal or an outage says why it did not wait or try again. */
export const finalOutcome = (flight: Flight, outcome: Outcome, unsent: Unsent | undefined, timers: Timers): Outcome => {
  if (Exit.isFailure(outcome)) return outcome
  const answer = outcome.value
  const wasSent = flight.attempts > 0

  if (unsent?._tag === "GivenUp") {
    const whose = wasSent ? "" : "that was its answer to an earlier request, so this one was not sent; "
    return Exit.succeed({ ...answer, advice: whose + gaveUpAfter(unsent.waitedMillis) })
  }
  if (answer.refusal === undefined) return outcome

  const now = timers.now()
  const wallTime = timers.wallTime()
  const advice = refusalAdvice(flight.hop, {
    wasSent,
    isInDoubt: unsent === undefined && fateOf(flight.hop, answer.message, answer.refusal) === "in doubt",
    waitMillis: unsent?._tag === "Held" ? unsent.until - now : askedWaitMillis(answer.message, wallTime, true),
    millisToDeadline: deadlineOf(flight) - now,
    wallTime
  })
  return Exit.succeed({ ...answer, advice })
}
