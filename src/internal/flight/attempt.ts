/** Queues one attempt of a flight, and decides whether its outcome is final. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type { VolleyError } from "../../VolleyError.js"
import { factsOf } from "../caller/caller.js"
import type { CallerContext } from "../caller/context.js"
import { statusError, transportError } from "../caller/errors.js"
import { refusalAdvice } from "../caller/refusalAdvice.js"
import type { Timers } from "../concurrency/timers.js"
import type { Answer } from "../description/answer.js"
import { anonymous } from "../rateLimit/identities.js"
import type { Job, JobControls, JobResult, Outcome } from "../dispatch/job.js"
import type { Dispatchers } from "../dispatch/networkDispatchers.js"
import { type Fields, type Head, withFields } from "../http/message.js"
import { askedWaitMillis, isRefusal } from "../http/rateLimit.js"
import type { Hop } from "../request/hop.js"
import { type LastSend, mayResend } from "../request/resend.js"
import { TransportError } from "../stack/exchange.js"
import type { Step } from "../telemetry/events.js"
import type { Telemetry } from "../telemetry/telemetry.js"
import { complete, deadlineOf, firstCallerOf, type Flight } from "./flight.js"

/** One try at one hop, as the stages on a dispatcher see it. */
export interface Attempt {
  readonly hop: Hop
  /** The hop's, with those that stages have added. */
  readonly headers: Fields
  readonly timeoutMillis: number
  /** It waits for rate limits. */
  readonly isPaced: boolean
  /** No attempt before it has failed. */
  readonly isFirst: boolean
  /** That of the flight's first caller. */
  readonly context: CallerContext
  readonly controls: JobControls
  readonly onSent: () => void
  /** Called whenever bytes move, with their number if they are part of the upload. */
  readonly onActivity: (at: number, sentBytes?: number) => void
  /** Called when the head of a response arrives, whatever becomes of its body. */
  readonly onHead: ((head: Head) => void) | undefined
}

export type Exchange = (attempt: Attempt) => Effect.Effect<Answer, TransportError>

/** An attempt that failed in a way that another might mend. */
export interface Failure extends JobResult {
  /** What the retry policy is asked about. */
  readonly error: VolleyError
}

interface Parts {
  readonly dispatchers: Dispatchers
  readonly telemetry: Telemetry
  readonly timers: Timers
}

/** A refusal for the rate is trusted to mean that nothing was carried out only if the policy says so. */
const lastSendOf = ({ plan }: Hop, head: Head | undefined): LastSend =>
  plan.rules.resendRefused && head !== undefined && isRefusal(head) ? "not-carried-out" : "maybe-carried-out"

const retryableErrorOf = ({ hop, networkMillis }: Flight, outcome: Outcome): VolleyError | undefined => {
  const facts = () => factsOf({ request: hop.plan.request, baseUrl: hop.plan.settings.baseUrl, networkMillis })
  if (Exit.isFailure(outcome)) {
    const error = Cause.squash(outcome.cause)
    return error instanceof TransportError ? transportError(error, facts()) : undefined
  }
  const { message, wire } = outcome.value
  if (wire === undefined || message.status < 400) return undefined
  // The same token would only be refused again. The callers get a new one.
  if (message.status === 401 && hop.token !== undefined) return undefined
  return statusError(outcome.value, facts())
}

export const makeAttempts = ({ dispatchers, telemetry, timers }: Parts, exchange: Exchange) => {
  let mayRetry = true

  const mark = (flight: Flight, step: Step): void => {
    for (const caller of flight.callers.keys()) telemetry.mark(caller, step)
  }

  const noteSent = (flight: Flight): void => {
    if (flight.sentAt !== undefined) return
    flight.sentAt = timers.now()
    flight.attempts++
    for (const caller of flight.callers.keys()) {
      caller.sentAt ??= flight.sentAt
      caller.onSentOrEnded?.()
    }
    mark(flight, { _tag: "Sent", attempt: flight.attempts })
  }

  /** Adds the present attempt's time on the wire so far to the flight's. */
  const countNetworkTime = (flight: Flight): void => {
    if (flight.sentAt === undefined) return
    const now = timers.now()
    flight.networkMillis += now - flight.sentAt
    flight.sentAt = now
  }

  const run = (flight: Flight, timeoutMillis: number, controls: JobControls) => {
    const caller = firstCallerOf(flight)
    if (caller === undefined) return Effect.interrupt
    const { hop } = flight
    const traceHeaders = caller.trace?.headers
    caller.slot = controls.slot
    flight.lastActivityAt = timers.now()
    return exchange({
      hop,
      headers: traceHeaders ? withFields(traceHeaders, hop.headers) : hop.headers,
      timeoutMillis,
      isPaced: flight.job?.isPaced === true,
      isFirst: flight.lastFailure === undefined,
      context: caller.context,
      controls,
      onSent: () => noteSent(flight),
      onActivity: (at) => {
        flight.lastActivityAt = at
      },
      onHead: undefined
    })
  }

  /** Gives the failure, if the flight may go on after this result. */
  const noteResult = (flight: Flight, result: JobResult): Failure | undefined => {
    const { outcome, skippedByProbe, verdict } = result
    const { hop } = flight
    countNetworkTime(flight)
    flight.job = undefined
    flight.sentAt = undefined
    flight.lastActivityAt = undefined

    if (!skippedByProbe) {
      const head = Exit.isSuccess(outcome) ? outcome.value.wire : undefined
      if (head !== undefined) mark(flight, { _tag: "Received", status: head.status })
      if (!hop.plan.rules.mayRetry || !mayResend(hop, lastSendOf(hop, head))) return undefined
    }
    const error = mayRetry ? retryableErrorOf(flight, outcome) : undefined
    if (error === undefined) return undefined
    if (!skippedByProbe) flight.lastFailure = outcome
    flight.refusals = verdict.refusals ?? flight.refusals
    return { ...result, error }
  }

  /** Completes a flight. If it ends with a refusal, the answer says why it did not wait or try again. */
  const finish = (flight: Flight, outcome: Outcome, heldUntil?: number): void => {
    if (Exit.isFailure(outcome) || !isRefusal(outcome.value.message)) return complete(flight, outcome)
    const now = timers.now()
    const wallTime = timers.wallTime()
    const advice = refusalAdvice(flight.hop, {
      wasSent: flight.attempts > 0,
      waitMillis: heldUntil === undefined ? askedWaitMillis(outcome.value.message, wallTime) : heldUntil - now,
      millisToDeadline: deadlineOf(flight) - now,
      wallTime
    })
    complete(flight, Exit.succeed({ ...outcome.value, advice }))
  }

  const submit = (flight: Flight, timeoutMillis: number, isPaced: boolean, done: Job["done"]): void => {
    // The flight has been given up, and the interruption of its retry loop is on its way.
    if (flight.isOver || flight.job !== undefined) return
    flight.job = {
      hop: flight.hop,
      rank: flight.rank,
      heapIndex: -1,
      isPaced,
      isNewRequest: flight.retrying === undefined && flight.lastFailure === undefined,
      refusals: flight.refusals,
      deadline: () => deadlineOf(flight),
      identity: anonymous,
      route: undefined,
      lane: undefined,
      run: (controls) => run(flight, timeoutMillis, controls),
      done,
      notify: (notice) => telemetry.notify(firstCallerOf(flight), notice),
      outdated: false,
      stop: undefined
    }
    dispatchers.submit(flight.job)
  }

  /** Queues an attempt. A final outcome completes the flight at once, and any other goes to `onFailure`. */
  const start = (flight: Flight, timeoutMillis: number, onFailure: (failure: Failure) => void): void =>
    submit(flight, timeoutMillis, flight.hop.plan.rules.mayRetry, (result) => {
      const failure = noteResult(flight, result)
      if (failure !== undefined) onFailure(failure)
      else if (result.skippedByProbe) giveUp(flight, timeoutMillis)
      else finish(flight, result.outcome, result.heldUntil)
    })

  /** Completes a flight with its last failure. One that was never sent is owed an answer of its own, so it goes now. */
  const giveUp = (flight: Flight, timeoutMillis: number): void => {
    if (flight.lastFailure !== undefined) return finish(flight, flight.lastFailure)
    submit(flight, timeoutMillis, false, (result) => {
      noteResult(flight, result)
      finish(flight, result.outcome)
    })
  }

  /** Makes every outcome final from now on. */
  const stopRetrying = (): void => {
    mayRetry = false
  }

  return { start, giveUp, stopRetrying, countNetworkTime, mark }
}

export type Attempts = ReturnType<typeof makeAttempts>
