/**
 * The gate answers "may this request go now?" for whatever an origin has said or shown. docs/architecture.md draws it.
 *
 * The scheduler lets each job `enter`, calls `acquire` before an attempt, and `release` after it. Nothing else changes a
 * rate limit.
 */
import * as Exit from "effect/Exit"
import type { Timers } from "../concurrency/timers.js"
import type { Job, Outcome, Unsent } from "../dispatch/job.js"
import type { Lanes } from "../dispatch/lanes.js"
import * as Fx from "../effect/index.js"
import * as Blame from "./blame.js"
import * as Holds from "./hold.js"
import { identify, type Key } from "./key.js"
import * as Limiter from "./limiter.js"
import * as Limits from "./limits.js"
import { type RateLimit, jobsOf } from "./limits.js"
import { announceRate, announceWait } from "./notices.js"
import * as Outages from "./outage.js"
import { givesUpAt, isWorthWaiting, leavesDoubt, MANY_ERRORS } from "./patience.js"
import { chooseProbe, isRepeatable } from "./probe.js"
import { signalOf } from "./signal.js"

/** Leave for one attempt, which has to be released. */
export interface Permit extends Limiter.Sent {
  readonly job: Job
  readonly limits: Limits.Limits
  readonly limit: RateLimit
}

/** The requests that have not come to the gate yet, because plenty of their kind are ahead of them. */
export interface Backlog {
  readonly sizeOf: (line: string) => number
  /** The origin holds this line. It says so once more for each failed probe, and then a new probe may be wanted. */
  readonly onHeld: (line: string, wantsProbe: boolean) => void
  /** Some of this line's requests have another rate limit from now on. */
  readonly onMoved: (line: string) => void
}

/** Names a rate limit among those of all origins. */
export const lineNameOf = (origin: string, limitName: string): string => (limitName ? `${origin} ${limitName}` : origin)

/** Probes that fail for this long may all be from a run of bad items. */
const SUSPECT_RUN_MILLIS = 1000

const endingOf = (outcome: Outcome | undefined) =>
  outcome && (Exit.isSuccess(outcome) ? outcome.value : Fx.failureOf(outcome.cause))

const countWaiting = ({ waiting }: RateLimit, job: Job, change: number): void => {
  if (!job.hop.plan.rules.isPatient) waiting.impatient += change
  if (isRepeatable(job)) waiting.repeatable += change
}

export const makeGate = (lanes: Lanes<Job>, timers: Timers, backlog: Backlog) => {
  const limitOf = (limits: Limits.Limits, key: Key) => Limits.findOrAdd(limits, key, timers.now)

  /** False if the job was not waiting. */
  const leaveLane = (limit: RateLimit, job: Job): boolean => {
    if (job.lane === limit.lane) countWaiting(limit, job, -1)
    return lanes.leave(job)
  }

  const wait = (limit: RateLimit, job: Job): void => {
    const { deadlineMillis, maxRetryAfterMillis } = job.hop.plan.rules
    limit.leastMaxWaitMillis = Math.min(limit.leastMaxWaitMillis, deadlineMillis < Infinity ? 0 : maxRetryAfterMillis)
    countWaiting(limit, job, 1)
    lanes.enter(job, limit.lane)
  }

  const sendAhead = (limits: Limits.Limits, job: Job): void => {
    job.isPaced = false
    lanes.enter(job, limits.lane)
  }

  // Its flight may be in the middle of submitting it.
  const endUnsent = (job: Job, unsent: Unsent): void => queueMicrotask(() => job.onUnsent(unsent))

  /** The requests that trouble keeps waiting at an origin, under any of its limits. It stops counting at many. */
  const countTroubled = (limits: Limits.Limits, origin: string): number => {
    let count = 0
    for (const { lane, limiter, name } of limits.byName.values()) {
      if (limiter.state._tag === "Sending") continue
      count += lane.waiting.size + limiter.inFlight + backlog.sizeOf(lineNameOf(origin, name))
      if (count >= MANY_ERRORS) break
    }
    return count
  }

  /** When a patient job gives up on the present trouble. Undefined if there is none, or the job is not patient. */
  const patienceOf = (limit: RateLimit, job: Job): number | undefined => {
    const { limiter, origin } = limit
    const { isPatient, maxRetryAfterMillis: maxWaitMillis } = job.hop.plan.rules
    if (limiter.state._tag === "Sending" || !isPatient) return undefined
    const requests = 1 + countTroubled(origin, job.key.origin)
    return givesUpAt(limiter, limiter.state, {
      maxWaitMillis,
      hasAccepted: origin.hasAccepted,
      requests,
      startedAt: job.startedAt
    })
  }

  /** How a job ends that has waited long enough, by the last probe that failed. */
  const endOfWait = (limit: RateLimit, job: Job): Unsent | undefined => {
    const { limiter, setback } = limit
    if (limiter.state._tag === "Sending" || setback === undefined) return undefined
    // An origin that takes only a few at once has room again when it answers, however long that takes.
    if (limiter.state.isBusy) return undefined
    const patience = patienceOf(limit, job)
    if (patience === undefined) return undefined
    const waitedMillis = limiter.probeFailedAt - limiter.state.since
    return limiter.probeFailedAt >= patience ? { _tag: "GivenUp", setback, waitedMillis } : undefined
  }

  const noteWait = (limit: RateLimit, job: Job, now: number): void =>
    announceWait(limit, job, { now, wallTime: timers.wallTime(), givesUpAt: patienceOf(limit, job) })

  const decide = ({ hold, limiter }: RateLimit, job: Job, now: number): Holds.Decision => {
    const until = Limiter.closedUntil(limiter)
    return hold === undefined || until <= now ? "wait" : Holds.decide(hold, job, until, now)
  }

  const carryOut = (decision: Holds.Decision, limits: Limits.Limits, limit: RateLimit, job: Job, now: number): void => {
    const { hold, limiter } = limit
    if (decision === "wait" || hold === undefined) return wait(limit, job)
    if (decision === "fail" && hold.refusal !== undefined) {
      return endUnsent(job, { _tag: "Held", setback: hold.refusal, until: Limiter.closedUntil(limiter) })
    }
    if (decision === "scout") Holds.beginScouting(hold, job, now)
    sendAhead(limits, job)
  }

  /** Decides anew for the jobs in a lane, when a hold has begun or more is known of it. */
  const review = (limits: Limits.Limits, limit: RateLimit, now: number): void => {
    const { hold, limiter } = limit
    const isLong = Holds.isLong(limiter, now)
    if (hold === undefined || (!isLong && Limiter.closedUntil(limiter) - now <= limit.leastMaxWaitMillis)) return

    const jobs = jobsOf(limit)
    const scout = isLong ? Holds.chooseScout(hold, jobs, now) : undefined
    if (scout !== undefined && leaveLane(limit, scout)) carryOut("scout", limits, limit, scout, now)
    for (const job of jobs) {
      const decision = job === scout ? "wait" : decide(limit, job, now)
      if (decision !== "wait" && leaveLane(limit, job)) carryOut(decision, limits, limit, job, now)
    }
  }

  const enterHeld = (limits: Limits.Limits, limit: RateLimit, job: Job): void => {
    const now = timers.now()
    // With a probe under way or due, there is news to wait for.
    const isProbeFar = limit.limiter.inFlight === 0 && Limits.opensAt(limit, job.rank) > now
    const ending = isProbeFar ? endOfWait(limit, job) : undefined
    if (ending !== undefined) return endUnsent(job, ending)

    const decision = decide(limit, job, now)
    carryOut(decision, limits, limit, job, now)
    if (decision !== "wait") return
    if (Holds.wouldWait(job, Limiter.closedUntil(limit.limiter), now)) noteWait(limit, job, now)
    if (limit.hold !== undefined && Holds.wasInvited(limit.hold, job.key)) review(limits, limit, now)
  }

  const place = (limits: Limits.Limits, job: Job): void => {
    const limit = limitOf(limits, job.key)
    if (!job.isPaced) return sendAhead(limits, job)
    if (Limits.isHeld(limit) && !Limits.isInUse(limit) && Limiter.isExpired(limit.limiter, timers.now())) {
      limit.limiter = Limiter.initial(timers.now())
      limit.hold = undefined
    }
    if (Limits.isHeld(limit)) enterHeld(limits, limit, job)
    else wait(limit, job)
  }

  /** For limits that some of their requests no longer belong to. */
  const placeAnew = (limits: Limits.Limits, changed: ReadonlyArray<RateLimit>, origin: string): void => {
    for (const limit of changed) {
      const jobs = jobsOf(limit)
      for (const job of jobs) leaveLane(limit, job)
      for (const job of jobs) place(limits, job)
      backlog.onMoved(lineNameOf(origin, limit.name))
    }
  }

  /** Puts a job in line, or sends it ahead, or ends it unsent. */
  const enter = (limits: Limits.Limits, job: Job): void => {
    identify(limits.credentials, job.key, job.isNewRequest)
    job.isNewRequest = false
    place(limits, job)
  }

  /** For a job that is given up while it waits. Gives whether another has gone ahead in its place. */
  const leave = (limits: Limits.Limits, job: Job): boolean => {
    const limit = limitOf(limits, job.key)
    leaveLane(limit, job)
    if (limit.hold?.scout !== job) return false
    limit.hold.scout = undefined
    review(limits, limit, timers.now())
    return true
  }

  /** Lets a job go whose turn it is. If that is to be a probe, another job may go in its place. */
  const acquire = (limits: Limits.Limits, first: Job, now: number): Permit => {
    const limit = limitOf(limits, first.key)
    const { state } = limit.limiter
    const isProbe = state._tag !== "Sending" && first.lane === limit.lane
    const job = isProbe ? chooseProbe(limit, state, first, now) : first
    if (isProbe && !isRepeatable(job)) limit.lastWriteProbeAt = now

    limit.limiter = Limiter.onSent(limit.limiter, now)
    if (job.lane !== limit.lane) lanes.update(limit.lane)
    leaveLane(limit, job)

    const { inFlight, sent } = limit.limiter
    const { timeoutMillis } = job.hop.plan.rules
    return {
      job,
      limits,
      limit,
      number: sent,
      sentAt: now,
      inFlight,
      timeoutMillis,
      isScout: limit.hold?.scout === job
    }
  }

  /** A scout that is accepted shows that the hold is only for the routes that told of it, or that it is over. */
  const split = ({ job, limit, limits }: Permit, hold: Holds.Hold, now: number): void => {
    const routes = Holds.routesToSplit(hold, job.key, [...limits.byName.keys()])
    const names = routes.map((route) => job.key.identity + route)
    if (Limits.splitOff(limits, limit, names, () => Holds.inherit(hold), now))
      placeAnew(limits, [limit], job.key.origin)
  }

  /** Keeps the hold up to date. Gives whether the waiting jobs have to be looked at again. */
  const updateHold = ({ job, limit }: Permit, signal: Limiter.Signal, now: number): boolean => {
    const wasScout = limit.hold?.scout === job
    if (limit.hold !== undefined && wasScout) Holds.endScouting(limit.hold, job, signal._tag === "Refused")
    if (!Limiter.isHeld(limit.limiter, now)) {
      limit.hold = undefined
      return false
    }
    const tellsOfHold = signal._tag === "Refused" || (signal._tag === "Accepted" && signal.quota?.remaining === 0)
    if (!tellsOfHold) return wasScout
    limit.hold ??= Holds.makeHold()
    return Holds.include(limit.hold, job.key, signal._tag === "Refused" ? limit.setback : undefined) || wasScout
  }

  /** After a failed probe, a patient job may have waited long enough, and any other may owe a retry. */
  const endHopeless = (limit: RateLimit, isHeld: boolean): void => {
    const { limiter, setback } = limit
    if (setback === undefined) return
    const endingOfJob = (job: Job): Unsent | undefined => {
      const { isPatient, maxRetryAfterMillis } = job.hop.plan.rules
      if (isPatient) return endOfWait(limit, job)
      return isWorthWaiting(limiter, maxRetryAfterMillis) ? undefined : { _tag: "Skipped", setback, isHeld }
    }
    // All are judged before any leaves, since their number counts.
    const endings = jobsOf(limit).map((job) => ({ job, ending: endingOfJob(job) }))
    for (const { ending, job } of endings) {
      if (ending !== undefined && leaveLane(limit, job)) endUnsent(job, ending)
    }
  }

  /** Tells the jobs that wait, and those that have yet to come, of a hold that an attempt has met. */
  const spreadHold = ({ job, limit }: Permit, hasProbeFailed: boolean, now: number): void => {
    const { lane, limiter, name } = limit
    const until = Limiter.closedUntil(limiter)
    if (lane.waiting.some((it) => "hop" in it && Holds.wouldWait(it, until, now))) noteWait(limit, job, now)

    const { state } = limiter
    const mayBeBadRun = state._tag !== "Sending" && state.failingMillis >= SUSPECT_RUN_MILLIS
    backlog.onHeld(lineNameOf(job.key.origin, name), hasProbeFailed && mayBeBadRun && job.hop.plan.rules.isPatient)
  }

  const learn = (permit: Permit, signal: Limiter.Signal, now: number): Blame.Verdict => {
    const { job, limit, limits } = permit
    const { hold } = limit
    if (hold?.scout === job && signal._tag === "Accepted") split(permit, hold, now)
    else if (hold !== undefined && Limiter.hasRunOut(limit.limiter, now)) limit.hold = undefined
    if (signal._tag === "Accepted") placeAnew(limits, Outages.narrow(limits, limit, job, now), job.key.origin)

    const before = limit.limiter
    const { isPatient, maxRetryAfterMillis: maxWaitMillis } = job.hop.plan.rules
    const hasCompany = before.inFlight > 1 || limit.lane.waiting.size > 0
    const sender = { setbacks: job.setbacks, maxWaitMillis, isPatient, hasCompany }
    const { limiter, verdict } = Blame.settle(before, permit, signal, sender, now)
    limit.limiter = limiter
    announceRate(limit, before, job)

    if (updateHold(permit, signal, now)) review(limits, limit, now)
    const hasProbeFailed = before.state._tag !== "Sending" && limiter.staleUpTo > before.staleUpTo
    if (hasProbeFailed) endHopeless(limit, verdict.isHeld && Limiter.closedUntil(limiter) > now)
    if (Limits.isHeld(limit)) spreadHold(permit, hasProbeFailed, now)
    return verdict
  }

  /** For a job that has been given another rate limit since it was sent, so that the old one has nothing to learn. */
  const learnNothing = (permit: Permit, signal: Limiter.Signal, now: number): Blame.Verdict => {
    const { limit, limits } = permit
    limit.limiter = Limiter.onEnded(limit.limiter, permit, Limiter.unknown, now)
    if (updateHold(permit, Limiter.unknown, now)) review(limits, limit, now)
    return signal._tag === "Refused" ? { ...Blame.counts, isFree: true, pauseMillis: signal.waitMillis } : Blame.counts
  }

  /** Learns from how an attempt ended. There is no outcome if it was given up. */
  const release = (permit: Permit, outcome: Outcome | undefined): Blame.Verdict => {
    const { job, limit, limits } = permit
    const now = timers.now()
    const signal = signalOf(endingOf(outcome), job.hop.plan.rules, timers.wallTime())
    if (signal._tag === "Accepted") limits.hasAccepted = true
    const isAnswer = signal._tag === "Accepted" || signal._tag === "Refused"
    if (isAnswer) placeAnew(limits, Outages.dissolve(limits, permit.sentAt), job.key.origin)

    const isStillOwn = limitOf(limits, job.key) === limit
    const isSetback = signal._tag === "Refused" || signal._tag === "Failed"
    if (isStillOwn && isSetback && outcome !== undefined) {
      limit.setback = { outcome, key: { ...job.key }, at: now, leavesDoubt: leavesDoubt(signal) }
    }

    const verdict = isStillOwn ? learn(permit, signal, now) : learnNothing(permit, signal, now)
    lanes.update(limit.lane)

    const hasFailedAlone = (verdict.setbacks?.alone ?? 0) > 0
    const isSign = job.hop.plan.rules.isPatient && !hasFailedAlone
    if (signal._tag === "Failed" && isSign)
      placeAnew(limits, Outages.widen(limits, limit, signal.sign, now), job.key.origin)
    return verdict
  }

  /** Another process has met a hold. */
  const learnOfHold = ({ job, limit, limits }: Permit, holdMillis: number): void => {
    const now = timers.now()
    limit.limiter = Limiter.hold(limit.limiter, now + holdMillis)
    limit.hold ??= Holds.makeHold()
    if (Holds.isSharedByRoute(holdMillis)) Holds.include(limit.hold, job.key, undefined)
    review(limits, limit, now)
    lanes.update(limit.lane)
  }

  return { enter, leave, acquire, release, learnOfHold }
}
