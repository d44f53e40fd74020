/** The jobs that wait in lanes. A job that comes during a hold may go ahead, or fail unsent, in place of waiting. */
import type { Timers } from "../concurrency/timers.js"
import * as Blame from "./blame.js"
import * as Limiter from "./limiter.js"
import * as metrics from "../telemetry/metrics.js"
import * as Holds from "./holds.js"
import type { Job } from "../dispatch/job.js"
import type { Lane, Lanes } from "../dispatch/lanes.js"
import type { Origins } from "../dispatch/origins.js"
import { announceWait, heldUntilOf, jobsOf, type RateLimit } from "./rateLimits.js"

/** `onEmpty` is called when the last job has left. */
export const makeWaitingJobs = (origins: Origins, lanes: Lanes<Job>, timers: Timers, onEmpty: () => void) => {
  /** Every rate limit whose origin holds a waiting job is among these. */
  const maybeHeld = new Set<RateLimit>()
  let count = 0

  const enter = (job: Job, lane: Lane<Job>): void => {
    job.lane = lane
    lane.waiting.add(job)
    lanes.update(lane)
    count++
    metrics.changeQueueDepth(1)
  }

  /** False if the job was not waiting. */
  const leave = (job: Job): boolean => {
    const { lane } = job
    if (lane === undefined) return false
    job.lane = undefined
    lane.waiting.remove(job)
    lanes.update(lane)
    count--
    metrics.changeQueueDepth(-1)
    if (count === 0) onEmpty()
    return true
  }

  const forgetUnheld = (now: number): void => {
    for (const rateLimit of maybeHeld) {
      if (rateLimit.lane.waiting.size === 0 || heldUntilOf(rateLimit, now) === undefined) maybeHeld.delete(rateLimit)
    }
  }

  /** To be called when a job waits in the lane, after any change that may hold it. */
  const noteWait = (rateLimit: RateLimit, job: Job, now: number): void => {
    announceWait(rateLimit, job, now)
    if (maybeHeld.has(rateLimit) || heldUntilOf(rateLimit, now) === undefined) return
    // Sweeping at each doubling keeps the set small at a constant cost.
    if (Number.isInteger(Math.log2(maybeHeld.size))) forgetUnheld(now)
    maybeHeld.add(rateLimit)
  }

  const wait = (rateLimit: RateLimit, job: Job): void => {
    rateLimit.leastMaxWaitMillis = Math.min(rateLimit.leastMaxWaitMillis, job.hop.plan.rules.maxRetryAfterMillis)
    enter(job, rateLimit.lane)
  }

  const sendAhead = (job: Job): void => {
    job.isPaced = false
    enter(job, origins.originOf(job).lane)
  }

  const failUnsent = (job: Job, hold: Holds.Hold, heldUntil: number): void => {
    const result = { outcome: Holds.refusalFor(hold, job), verdict: Blame.counts, skippedByProbe: false, heldUntil }
    // Its flight may be in the middle of submitting it.
    queueMicrotask(() => job.done(result))
  }

  const decide = ({ hold, limiter }: RateLimit, job: Job, now: number): Holds.Decision => {
    const until = Limiter.closedUntil(limiter)
    return hold === undefined || until <= now ? "wait" : Holds.decide(hold, job, until, now)
  }

  const carryOut = (decision: Holds.Decision, rateLimit: RateLimit, job: Job, now: number): void => {
    const { hold, limiter } = rateLimit
    if (decision === "wait" || hold === undefined) return wait(rateLimit, job)
    if (decision === "fail") return failUnsent(job, hold, Limiter.closedUntil(limiter))
    if (decision === "scout") Holds.beginScouting(hold, job, now)
    sendAhead(job)
  }

  const add = (job: Job): void => {
    const rateLimit = origins.rateLimitOf(origins.originOf(job), job)
    if (rateLimit === undefined || !job.isPaced) return sendAhead(job)
    if (rateLimit.hold === undefined && rateLimit.limiter.state._tag === "Sending") return wait(rateLimit, job)
    const now = timers.now()
    const decision = decide(rateLimit, job, now)
    carryOut(decision, rateLimit, job, now)
    const isHeld = decision === "wait" && Holds.wouldWait(job, Limiter.closedUntil(rateLimit.limiter), now)
    if (isHeld) noteWait(rateLimit, job, now)
  }

  /** To be called when an attempt has ended, which may have begun a hold for the jobs that are in the lane. */
  const noteWaits = (rateLimit: RateLimit, ended: Job, now: number): void => {
    const until = Limiter.closedUntil(rateLimit.limiter)
    const isAnyHeld = rateLimit.lane.waiting.some((it) => "hop" in it && Holds.wouldWait(it, until, now))
    if (isAnyHeld) noteWait(rateLimit, ended, now)
  }

  /** Decides anew for the jobs in a lane, when a hold has begun or more is known of it. */
  const review = (rateLimit: RateLimit, now: number): void => {
    const { hold, limiter } = rateLimit
    const waitMillis = Limiter.closedUntil(limiter) - now
    const isLong = waitMillis >= Holds.MIN_SCOUTED_MILLIS || Limiter.isBlocked(limiter)
    if (hold === undefined || (!isLong && waitMillis <= rateLimit.leastMaxWaitMillis)) return

    const jobs = jobsOf(rateLimit)
    const scout = isLong && hold.routes.pattern.size > 0 ? Holds.chooseScout(hold, jobs, now) : undefined
    if (scout !== undefined && leave(scout)) carryOut("scout", rateLimit, scout, now)
    for (const job of jobs) {
      const decision = job === scout ? "wait" : decide(rateLimit, job, now)
      if (decision !== "wait" && leave(job)) carryOut(decision, rateLimit, job, now)
    }
  }

  /** Puts the jobs of a lane where they belong, after a route has been split off or merged back. */
  const reassign = (rateLimit: RateLimit): void => {
    for (const job of jobsOf(rateLimit).filter(leave)) add(job)
  }

  /** When the earliest hold ends that keeps a wanted job waiting. */
  const heldUntil = (isWanted: (job: Job) => boolean): number | undefined => {
    const now = timers.now()
    forgetUnheld(now)
    let earliest = Infinity
    for (const rateLimit of maybeHeld) {
      const until = heldUntilOf(rateLimit, now) ?? Infinity
      if (until < earliest && rateLimit.lane.waiting.some((it) => "hop" in it && isWanted(it))) earliest = until
    }
    return earliest === Infinity ? undefined : earliest
  }

  return { add, leave, review, reassign, noteWaits, heldUntil, any: (): boolean => count > 0 }
}

export type WaitingJobs = ReturnType<typeof makeWaitingJobs>
