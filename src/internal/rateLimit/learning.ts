/** Tells a rate limit how each of its attempts ended, and acts on what follows: a hold, a split route, or skipped jobs. */
import * as Exit from "effect/Exit"
import type { Timers } from "../concurrency/timers.js"
import * as Fx from "../effect/index.js"
import type { Message } from "../http/message.js"
import * as Blame from "./blame.js"
import * as Limiter from "./limiter.js"
import { noConnection, type Signal, signalOf, unknown } from "./signal.js"
import { TransportError } from "../stack/exchange.js"
import * as Holds from "./holds.js"
import type { Job, Outcome } from "../dispatch/job.js"
import type { Lanes } from "../dispatch/lanes.js"
import type { Counted, Origins } from "../dispatch/origins.js"
import { announceRate, jobsOf, type RateLimit } from "./rateLimits.js"
import { makeSplitting, updateSuspect, wasSplitInError } from "./splitting.js"
import type { WaitingJobs } from "./waitingJobs.js"

export interface Lesson {
  readonly verdict: Blame.Verdict
  /** The jobs that need not be sent, since the probe ahead of them has failed. They have left their lane. */
  readonly skipped: ReadonlyArray<Job>
}

const signalFrom = ({ hop }: Job, outcome: Outcome | undefined, wallTime: number): Signal => {
  if (outcome === undefined) return unknown
  if (Exit.isSuccess(outcome)) {
    const { wire } = outcome.value
    return wire === undefined ? unknown : signalOf(wire, hop.plan.rules.maxRetryAfterMillis, wallTime)
  }
  const error = Fx.failureOf(outcome.cause)
  return error instanceof TransportError && error.kind === "NoConnection" ? noConnection : unknown
}

const messageOf = (outcome: Outcome | undefined): Message | undefined =>
  outcome !== undefined && Exit.isSuccess(outcome) ? outcome.value.message : undefined

const tellsOfHold = (signal: Signal): boolean =>
  signal._tag === "Refused" || (signal._tag === "Accepted" && signal.quota?.remaining === 0)

/** After a wait that the origin named, a further refusal begins a new hold. Bare refusals are all one hold. */
const hasRunOut = (limiter: Limiter.Limiter, now: number): boolean => {
  const { heldUntil, state } = limiter
  const wasNamed = state._tag === "Sending" || heldUntil > state.since
  return wasNamed && Limiter.closedUntil(limiter) <= now
}

/** Keeps the hold up to date. Gives whether the waiting jobs have to be looked at again. */
const updateHold = (
  { job, rateLimit }: Counted,
  signal: Signal,
  message: Message | undefined,
  now: number
): boolean => {
  const wasScout = rateLimit.hold?.scout === job
  if (rateLimit.hold !== undefined && wasScout) {
    rateLimit.hold.scout = undefined
    if (signal._tag === "Refused") Holds.onScoutRefused(rateLimit.hold, job)
  }
  if (!Limiter.isHeld(rateLimit.limiter, now)) {
    rateLimit.hold = undefined
    return false
  }
  if (!tellsOfHold(signal)) return wasScout
  rateLimit.hold ??= Holds.makeHold()
  return Holds.include(rateLimit.hold, job, signal._tag === "Refused" ? message : undefined, now) || wasScout
}

export const makeLearning = (origins: Origins, waiting: WaitingJobs, lanes: Lanes<Job>, timers: Timers) => {
  const { mergeBack, onScoutAccepted, splitOff } = makeSplitting(origins, waiting)

  /** Takes the jobs out of the lane that are not to wait any longer at no cost to their retries. */
  const skipHopeless = (rateLimit: RateLimit): ReadonlyArray<Job> => {
    const { leastMaxWaitMillis, limiter } = rateLimit
    if (Blame.isWorthWaiting(limiter, leastMaxWaitMillis)) return []
    const isHopeless = ({ hop }: Job) => !Blame.isWorthWaiting(limiter, hop.plan.rules.maxRetryAfterMillis)
    return jobsOf(rateLimit).filter(isHopeless).filter(waiting.leave)
  }

  /** For a job that has been given another rate limit since it was sent, so that the old one has nothing to learn. */
  const learnNothing = (counted: Counted, signal: Signal, now: number): Lesson => {
    const { rateLimit } = counted
    rateLimit.limiter = Limiter.onEnded(rateLimit.limiter, counted, unknown, now)
    if (updateHold(counted, unknown, undefined, now)) waiting.review(rateLimit, now)
    lanes.update(rateLimit.lane)
    const verdict =
      signal._tag === "Refused" ? { ...Blame.counts, isFree: true, pauseMillis: signal.waitMillis } : Blame.counts
    return { verdict, skipped: [] }
  }

  const learn = (counted: Counted, outcome: Outcome | undefined): Lesson => {
    const { job, origin, rateLimit } = counted
    const now = timers.now()
    const signal = signalFrom(job, outcome, timers.wallTime())
    if (signal._tag === "Refused") origins.identify(origin, job, false)
    if (origins.rateLimitOf(origin, job) !== rateLimit) return learnNothing(counted, signal, now)
    if (signal._tag === "Refused" && wasSplitInError(counted)) {
      mergeBack(counted)
      return learnNothing(counted, signal, now)
    }

    const { hold } = rateLimit
    const isScout = hold?.scout === job
    if (isScout && signal._tag === "Accepted") onScoutAccepted(counted, hold, now)
    else if (hold !== undefined && hasRunOut(rateLimit.limiter, now)) rateLimit.hold = undefined

    const before = rateLimit.limiter
    const sender = {
      refusals: job.refusals,
      maxWaitMillis: job.hop.plan.rules.maxRetryAfterMillis,
      hasCompany: before.inFlight > 1 || rateLimit.lane.waiting.size > 0
    }
    // A scout is expected to be refused, so it does not count as a probe that failed.
    const attempt = isScout && signal._tag !== "Accepted" ? { ...counted, number: 0 } : counted
    const { limiter, verdict } = Blame.settle(before, attempt, signal, sender, now)
    rateLimit.limiter = limiter
    announceRate(rateLimit, before, job)

    const needsReview = updateHold(counted, signal, messageOf(outcome), now)
    if (updateSuspect(counted, before, signal)) splitOff(counted, [Holds.routeOfJob(job).pattern], now)
    else if (needsReview) waiting.review(rateLimit, now)
    if (rateLimit.lane.waiting.size > 0) waiting.noteWaits(rateLimit, job, now)

    const isFailedProbe = before.state._tag !== "Sending" && limiter.staleUpTo > before.staleUpTo
    const skipped = isFailedProbe ? skipHopeless(rateLimit) : []
    lanes.update(rateLimit.lane)
    return { verdict, skipped }
  }

  /** Another process has met a hold. */
  const learnOfHold = ({ job, rateLimit }: Counted, holdMillis: number): void => {
    const now = timers.now()
    rateLimit.limiter = Limiter.hold(rateLimit.limiter, now + holdMillis)
    rateLimit.hold ??= Holds.makeHold()
    if (Holds.isSharedByRoute(holdMillis)) Holds.include(rateLimit.hold, job, undefined, now)
    waiting.review(rateLimit, now)
    lanes.update(rateLimit.lane)
  }

  return { learn, learnOfHold }
}
