/** The attempts at one hop, for all the callers who wait for it. It ends with its answer, or when the last has left. */
import * as Cause from "effect/Cause"
import * as Duration from "effect/Duration"
import type * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type { VolleyError } from "../../VolleyError.js"
import type { Answer } from "../description/answer.js"
import * as Fx from "../effect/index.js"
import { type Fields, withFields } from "../http/message.js"
import { type Departure, isShareable } from "../http/sharing.js"
import { type Hop, mayResend } from "../request/hop.js"
import type { Fork } from "../concurrency/fork.js"
import type { Timers } from "../concurrency/timers.js"
import { TransportError } from "../stack/exchange.js"
import type { Notice, Step } from "../telemetry/events.js"
import * as metrics from "../telemetry/metrics.js"
import type { Telemetry } from "../telemetry/telemetry.js"
import { type Caller, factsOf, withTotals } from "../caller/caller.js"
import { statusError, transportError } from "../caller/errors.js"
import type { Job, Outcome, JobControls, Verdict } from "../dispatch/job.js"
import type { Dispatchers } from "../dispatch/networkDispatchers.js"
import { isBounded, relay } from "./relay.js"
import { firstRetryState, nextRetryState, type RetryState } from "./retryState.js"

/** One try at one hop, as the stages on a dispatcher see it. */
export interface Attempt extends JobControls {
  readonly hop: Hop
  /** The hop's, with those that stages have added. */
  readonly headers: Fields
  readonly timeoutMillis: number
  /** It waits for holds. */
  readonly isPaced: boolean
  /** No attempt before it has failed. */
  readonly isFirst: boolean
  /** That of the caller who began the flight. */
  readonly runtime: Caller["runtime"]
  readonly onSent: () => void
  /** Whenever bytes move, with their number if they are part of the upload. */
  readonly onActivity: (at: number, sentBytes?: number) => void
}

/** A changed copy. Spelled out, since spreads on a request's way cost a twentieth of its time on Node 20. */
export const amended = (it: Attempt, headers: Fields, onActivity = it.onActivity): Attempt => ({
  hop: it.hop,
  headers,
  runtime: it.runtime,
  timeoutMillis: it.timeoutMillis,
  isPaced: it.isPaced,
  isFirst: it.isFirst,
  onSent: it.onSent,
  onActivity,
  abort: it.abort,
  defer: it.defer,
  postpone: it.postpone
})

export type Exchange = (attempt: Attempt) => Effect.Effect<Answer, TransportError>

/** Undefined for a caller who may not have the response, and has to ask for itself. */
export type FlightResult = Exit.Exit<Answer | undefined, VolleyError>

export interface Flight {
  /** Gives what leaves it again. */
  readonly join: (caller: Caller, land: (landing: FlightResult) => void) => () => void
  /** Undefined while it is queued or pausing. */
  readonly departure: () => Departure | undefined
}

/** Starts a flight when its first caller joins. `onEnd` is called once, before any caller hears. */
export type Launch = (hop: Hop, onEnd: () => void) => Flight

interface Parts {
  readonly dispatchers: Dispatchers
  readonly telemetry: Telemetry
  readonly timers: Timers
  readonly fork: Fork
}

/** The error to put to the policy, if another attempt could mend it. */
const retryableError = (hop: Hop, outcome: Outcome, networkMillis: number): VolleyError | undefined => {
  if (Exit.isSuccess(outcome) && (outcome.value.wire === undefined || outcome.value.message.status < 400)) return
  if (!hop.plan.rules.mayRetry) return
  const facts = factsOf({ request: hop.plan.request, networkMillis })
  if (Exit.isFailure(outcome)) {
    const error = Cause.squash(outcome.cause)
    return error instanceof TransportError ? transportError(error, facts) : undefined
  }
  // The same token would only be refused again; the callers get a new one.
  return outcome.value.message.status === 401 && hop.token ? undefined : statusError(outcome.value, facts)
}

/** What an outcome is to each of its callers in turn. */
const landingsOf = (hop: Hop, outcome: Outcome): ((caller: Caller) => FlightResult) => {
  if (Exit.isFailure(outcome)) {
    const error = Cause.squash(outcome.cause)
    return (caller) =>
      error instanceof TransportError ? Exit.fail(transportError(error, factsOf(caller))) : Exit.die(error)
  }
  const answer = outcome.value
  const { maxBodyBytes } = hop.plan
  const branch = answer.stream && relay(answer.stream, maxBodyBytes)
  let isTaken = false
  return (caller) => {
    const { wire } = answer
    if (isTaken && wire && !(isShareable(wire) && (!branch || isBounded(wire, maxBodyBytes))))
      return Exit.succeed(undefined)
    isTaken = true
    const stream = (caller.body = branch?.((error) => transportError(error, factsOf(caller))))
    return Exit.succeed(withTotals(stream ? { ...answer, stream } : answer, caller))
  }
}

export const makeLauncher = ({ dispatchers, fork, telemetry, timers }: Parts, exchange: Exchange) => {
  /** For each flight that is between attempts, what ends it with the last one's outcome. */
  const pausing = new Set<() => void>()
  let isClosing = false

  const launch: Launch = (hop, onEnd) => {
    const members = new Map<Caller, (landing: FlightResult) => void>()
    let [rank, attempts, spentMillis] = [Infinity, 0, 0]
    let founder: Pick<Caller, "runtime"> & { readonly headers: Fields }
    let job: Job | undefined
    let lastActivityAt: number | undefined
    let sentAt: number | undefined
    let endPause: (() => void) | undefined
    let failure: { readonly outcome: Outcome; readonly at: number | undefined } | undefined

    const mark = (step: Step) => members.forEach((_, caller) => telemetry.mark(caller, step))
    const networkMillis = () => spentMillis + (sentAt === undefined ? 0 : timers.now() - sentAt)

    const tally = (caller: Caller) => {
      // A redirect is no resend.
      caller.attempts += caller.attempts > 0 && attempts > 0 ? attempts - 1 : attempts
      caller.networkMillis += networkMillis()
    }

    const end = (outcome: Outcome | undefined) => {
      endPause?.()
      onEnd()
      if (outcome === undefined) return job && dispatchers.withdraw(job)
      const landingOf = landingsOf(hop, outcome)
      const landings: Array<() => void> = []
      members.forEach((land, caller) => {
        tally(caller)
        const landing = landingOf(caller)
        landings.push(() => land(landing))
      })
      members.clear()
      for (const land of landings) land()
    }

    const onSent = () => {
      if (sentAt !== undefined) return
      sentAt = timers.now()
      for (const caller of members.keys()) {
        caller.sentAt ??= sentAt
        caller.onSentOrEnded?.()
      }
      mark({ _tag: "Sent", attempt: ++attempts })
    }

    const tell = (notice: Notice) => telemetry.notify(members.keys().next().value, notice)

    /** `isLast` is for one that has waited out its policy unsent, and is owed an answer of its own. */
    const attempt = (terms: RetryState, isLast = false) => {
      const run = ({ abort, defer, postpone }: JobControls) => {
        const { headers, runtime } = founder
        const [{ timeoutMillis }, isPaced, isFirst] = [terms, job?.isPaced === true, !failure]
        const onActivity = (at: number) => void (lastActivityAt = at)
        lastActivityAt = timers.now()
        return exchange({
          hop,
          headers,
          runtime,
          timeoutMillis,
          isPaced,
          isFirst,
          onSent,
          onActivity,
          abort,
          defer,
          postpone
        })
      }
      const done = (outcome: Outcome, verdict: Verdict) => {
        spentMillis = networkMillis()
        if (Exit.isSuccess(outcome) && outcome.value.wire) mark({ _tag: "Received", status: outcome.value.wire.status })
        if (isLast || !mayResend(hop)) return ((job = sentAt = undefined), end(outcome))
        failure = { outcome, at: verdict === "swept up" ? undefined : timers.now() }
        retry(terms, outcome, verdict, () => end(outcome))
      }
      const spared = (probe: Outcome) =>
        retry(terms, probe, "counts", () => (failure ? end(failure.outcome) : (endPause?.(), attempt(terms, true))))
      const isPaced = hop.plan.rules.mayRetry && !isLast
      job = {
        hop,
        rank,
        heapIndex: -1,
        outdated: false,
        stop: undefined,
        isPaced,
        failedAt: failure?.at,
        run,
        done,
        spared,
        tell
      }
      dispatchers.submit(job)
    }

    const retry = (terms: RetryState, outcome: Outcome, verdict: Verdict, giveUp: () => void) => {
      job = sentAt = lastActivityAt = undefined
      const error = isClosing ? undefined : retryableError(hop, outcome, spentMillis)
      if (error === undefined) return giveUp()
      const deciding = fork(nextRetryState(hop.plan.rules, terms, error, timers.now(), verdict))
      let timer: ReturnType<Timers["at"]>
      pausing.add(giveUp)
      endPause = () => {
        endPause = undefined
        pausing.delete(giveUp)
        timers.cancel(timer)
        Fx.stop(deciding)
      }
      deciding.addObserver((decided) => {
        if (!pausing.has(giveUp)) return
        if (Exit.isFailure(decided)) return end(Exit.failCause(decided.cause))
        const next = decided.value
        if (next === undefined) return giveUp()
        if (outcome === failure?.outcome) {
          metrics.countRetry()
          mark({ _tag: "Retrying", after: error._tag, pause: Duration.millis(next.pauseMillis) })
        }
        if (next.isHeld || outcome !== failure?.outcome) members.forEach((_, caller) => (caller.wasHeld = true))
        const again = () => (endPause?.(), attempt(next))
        if (next.pauseMillis === 0) again()
        else timer = timers.at(timers.now() + next.pauseMillis, again)
      })
    }

    const join: Flight["join"] = (caller, land) => {
      const isFirst = members.size === 0
      members.set(caller, land)
      if (attempts > 0) caller.sentAt ??= timers.now()
      if (caller.rank < rank) {
        rank = caller.rank
        if (job !== undefined) dispatchers.promote(job, rank)
      }
      if (isFirst) {
        const traceHeaders = caller.trace?.headers
        founder = {
          runtime: caller.runtime,
          headers: traceHeaders ? withFields(traceHeaders, hop.headers) : hop.headers
        }
        attempt(firstRetryState(hop.plan.rules))
      }
      return () => {
        if (!members.delete(caller)) return
        tally(caller)
        if (members.size === 0) end(undefined)
      }
    }

    return {
      join,
      departure: () => (job && lastActivityAt !== undefined ? { outdated: job.outdated, lastActivityAt } : undefined)
    }
  }

  const stopRetrying = (): void => {
    isClosing = true
    for (const giveUp of pausing) giveUp()
  }

  return { launch, stopRetrying }
}
