/** Decides which job goes next: the most urgent one that the concurrency limits and the rate limits allow. */
import * as Exit from "effect/Exit"
import type { Wait } from "../cache/store.js"
import type { LendableSlot } from "../caller/nesting.js"
import type { Timers } from "../concurrency/timers.js"
import * as Blame from "../rateLimit/blame.js"
import * as Limiter from "../rateLimit/limiter.js"
import type { Settings } from "../request/settings.js"
import type { Job, Outcome } from "./job.js"
import { makeLane, makeLanes } from "./lanes.js"
import { type Lesson, makeLearning } from "../rateLimit/learning.js"
import { type Counted, makeOrigins, type Origin } from "./origins.js"
import { makeSlots, type Slot } from "./slots.js"
import { makeWaitingJobs } from "../rateLimit/waitingJobs.js"

/** A job that may go now. It counts against the limits until it is released. */
export interface Scheduled {
  readonly job: Job
  readonly slot: Slot
  readonly origin: Origin
  /** Undefined if rate limits are not learned. */
  readonly counted: Counted | undefined
}

/** `onRoom` is called when a job may go that could not before, other than after `add`, `remove` or `release`. */
export const makeScheduler = (settings: Settings, timers: Timers, onRoom: () => void) => {
  const slots = makeSlots(settings, timers, onRoom)
  const lanes = makeLanes<Job>(timers, onRoom)
  const root = makeLane<Job>(undefined, (rank) => (slots.isQueueFull(rank) ? Infinity : 0))
  const origins = makeOrigins(settings.perOrigin, root, slots, timers)
  const waiting = makeWaitingJobs(origins, lanes, timers, () => slots.watchForSlow(false))
  const learning = makeLearning(origins, waiting, lanes, timers)

  const add = (job: Job): void => {
    origins.sweepIfDue()
    origins.identify(origins.originOf(job), job, job.isNewRequest)
    job.isNewRequest = false
    waiting.add(job)
  }

  /** False if the job was not waiting. */
  const remove = (job: Job): boolean => {
    if (!waiting.leave(job)) return false
    const rateLimit = origins.rateLimitOf(origins.originOf(job), job)
    if (rateLimit?.hold?.scout === job) {
      rateLimit.hold.scout = undefined
      waiting.review(rateLimit, timers.now())
      // The next scout waits a moment, in case it is being cancelled along with this one.
      queueMicrotask(onRoom)
    }
    return true
  }

  const countAgainstRateLimit = (job: Job, origin: Origin, now: number): Counted | undefined => {
    const rateLimit = origins.rateLimitOf(origin, job)
    if (rateLimit === undefined) return undefined
    rateLimit.limiter = Limiter.onSent(rateLimit.limiter, now)
    if (job.lane !== rateLimit.lane) lanes.update(rateLimit.lane)
    const { inFlight, sent } = rateLimit.limiter
    const { timeoutMillis } = job.hop.plan.rules
    return { job, origin, rateLimit, number: sent, sentAt: now, inFlight, timeoutMillis }
  }

  const takeNext = (): Scheduled | undefined => {
    const job = lanes.first(root)
    if (job === undefined) {
      slots.watchForSlow(waiting.any())
      return undefined
    }
    const now = timers.now()
    const origin = origins.originOf(job)
    const counted = countAgainstRateLimit(job, origin, now)
    origins.countStart(origin, now)
    const slot = slots.take(origin.load, job.hop.plan.bodyMode === "stream", () => lanes.update(origin.lane), now)
    waiting.leave(job)
    return { job, slot, origin, counted }
  }

  /** Learns from how a job went. There is no outcome if it was given up. */
  const learn = ({ counted, origin, slot }: Scheduled, outcome: Outcome | undefined): Lesson => {
    const cameFromCache = outcome !== undefined && Exit.isSuccess(outcome) && outcome.value.wire === undefined
    if (cameFromCache) origins.uncountStart(origin, slot.rank)
    return counted === undefined ? { verdict: Blame.counts, skipped: [] } : learning.learn(counted, outcome)
  }

  /** For a job that was not sent, since other processes have used up the rate or met a hold. */
  const postpone = ({ counted, origin, slot }: Scheduled, { holdMillis, rateMillis }: Wait): void => {
    origins.uncountStart(origin, slot.rank)
    origin.fleetSpentUntil = timers.now() + rateMillis
    lanes.update(origin.lane)
    if (counted !== undefined && holdMillis > 0) learning.learnOfHold(counted, holdMillis)
  }

  const release = ({ slot }: Scheduled): void => slots.release(slot)

  const lendable = ({ slot }: Scheduled): LendableSlot => ({
    changeLoans: (change) => slots.changeLoans(slot, change),
    reclaim: (onBack) => slots.reclaim(slot, onBack)
  })

  return { add, remove, takeNext, learn, postpone, release, lendable, heldUntil: waiting.heldUntil }
}

export type Scheduler = ReturnType<typeof makeScheduler>
