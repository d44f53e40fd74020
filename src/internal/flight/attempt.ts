/** Queues one attempt of a flight, and decides whether its outcome is final. */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type { CallerContext } from "../caller/context.js"
import type { Timers } from "../concurrency/timers.js"
import type { Answer } from "../description/answer.js"
import type { Job, JobControls, Outcome, Unsent } from "../dispatch/job.js"
import type { Dispatchers } from "../dispatch/networkDispatchers.js"
import { type Fields, type Head, withFields } from "../http/message.js"
import { counts, type Verdict } from "../rateLimit/blame.js"
import type { Hop } from "../request/hop.js"
import { type Fate, mayHaveActed } from "../request/resend.js"
import type { TransportError } from "../stack/exchange.js"
import type { Step } from "../telemetry/events.js"
import type { Telemetry } from "../telemetry/telemetry.js"
import { type Failure, failureOf, finalOutcome, mayTryAgain, outcomeOfUnsent } from "./failure.js"
import { complete, deadlineOf, firstCallerOf, type Flight, noSends, type Send } from "./flight.js"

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
  /** Called before anything but a read goes to the wire. Gives what is to be told its fate. */
  readonly onWrite: (method: string) => (fate: Fate) => void
  /** Called whenever bytes move, with their number if they are part of the upload. */
  readonly onActivity: (at: number, sentBytes?: number) => void
  /** Called when the head of a response arrives, whatever becomes of its body. */
  readonly onHead: ((head: Head) => void) | undefined
}

export type Exchange = (attempt: Attempt) => Effect.Effect<Answer, TransportError>

interface Parts {
  readonly dispatchers: Dispatchers
  readonly telemetry: Telemetry
  readonly timers: Timers
}

const noteWrite = (flight: Flight, method: string) => {
  const send: Send = { method, fate: "in doubt" }
  flight.sends = [...flight.sends, send]
  flight.openWrites++
  return (fate: Fate): void => {
    send.fate = fate
    if (!mayHaveActed(fate)) flight.openWrites--
  }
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
      caller.onSent?.()
    }
    flight.hop.plan.item?.onChange("sent")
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
      onWrite: (method) => noteWrite(flight, method),
      onActivity: (at) => {
        flight.lastActivityAt = at
      },
      onHead: undefined
    })
  }

  const noteEnd = (flight: Flight): void => {
    countNetworkTime(flight)
    flight.job = undefined
    flight.sentAt = undefined
    flight.lastActivityAt = undefined
  }

  const finish = (flight: Flight, outcome: Outcome, unsent?: Unsent): void =>
    complete(flight, finalOutcome(flight, outcome, unsent, timers))

  /** Without `onFailure`, the outcome is final whatever it is. */
  const submit = (flight: Flight, timeoutMillis: number, isPaced: boolean, onFailure?: (failure: Failure) => void) => {
    // The flight has been given up, and the interruption of its retry loop is on its way.
    if (flight.isOver || flight.job !== undefined) return

    const onOutcome = (outcome: Outcome, verdict: Verdict): void => {
      noteEnd(flight)
      const head = Exit.isSuccess(outcome) ? outcome.value.wire : undefined
      if (head !== undefined) mark(flight, { _tag: "Received", status: head.status })

      const mayGoOn = mayRetry && onFailure !== undefined && mayTryAgain(flight, outcome)
      const failure = mayGoOn ? failureOf(flight, outcome, verdict, timers) : undefined
      if (failure === undefined) return finish(flight, outcome)
      flight.lastFailure = outcome
      flight.setbacks = verdict.setbacks ?? flight.setbacks
      onFailure?.(failure)
    }

    const onUnsent = (unsent: Unsent): void => {
      // It has been withdrawn since the gate ended it.
      if (flight.job !== job || flight.isOver) return
      noteEnd(flight)
      const outcome = outcomeOfUnsent(flight, unsent)
      if (unsent._tag !== "Skipped") return finish(flight, outcome, unsent)

      const failure = mayRetry ? failureOf(flight, outcome, { ...counts, isHeld: unsent.isHeld }, timers) : undefined
      if (failure === undefined) return giveUp(flight, timeoutMillis)
      onFailure?.({ ...failure, wasSkipped: true })
    }

    const job: Job = {
      hop: flight.hop,
      key: flight.key,
      rank: flight.rank,
      heapIndex: -1,
      lane: undefined,
      isPaced,
      isNewRequest: flight.retrying === undefined && flight.lastFailure === undefined,
      setbacks: flight.setbacks,
      startedAt: firstCallerOf(flight)?.startedAt ?? 0,
      deadline: () => deadlineOf(flight),
      run: (controls) => run(flight, timeoutMillis, controls),
      onOutcome,
      onUnsent,
      notify: (notice, detail) => telemetry.notify(firstCallerOf(flight), notice, detail),
      outdated: false,
      stop: undefined
    }
    flight.job = job
    flight.sends = noSends
    dispatchers.submit(job)
  }

  /** Queues an attempt. A final outcome completes the flight at once, and any other goes to `onFailure`. */
  const start = (flight: Flight, timeoutMillis: number, onFailure: (failure: Failure) => void): void =>
    submit(flight, timeoutMillis, flight.hop.plan.rules.mayRetry, onFailure)

  /** Completes a flight with its last failure. One that was never sent is owed an answer of its own, so it goes now. */
  const giveUp = (flight: Flight, timeoutMillis: number): void => {
    if (flight.lastFailure === undefined) submit(flight, timeoutMillis, false)
    else finish(flight, flight.lastFailure)
  }

  /** Makes every outcome final from now on. */
  const stopRetrying = (): void => {
    mayRetry = false
  }

  return { start, giveUp, stopRetrying, countNetworkTime, mark }
}

export type Attempts = ReturnType<typeof makeAttempts>
