/** Decides which job goes next: the most urgent one that the concurrency limits and the rate limits allow. */
import * as Exit from "effect/Exit"
import type { Wait } from "../cache/store.js"
import type { LendableSlot } from "../caller/nesting.js"
import type { Timers } from "../concurrency/timers.js"
import * as Pace from "../rateLimit/pace.js"
import type { Settings } from "../request/settings.js"
import * as metrics from "../telemetry/metrics.js"
import type { Job, Outcome, Verdict } from "./job.js"
import { makeLane, makeLanes } from "./lanes.js"
import { makeOrigins, type Origin } from "./origins.js"
import * as RateLimits from "./rateLimits.js"
import { makeSlots, type Slot } from "./slots.js"

/** A job that may go now. It counts against the limits until it is released. */
export interface Scheduled {
  readonly job: Job
  readonly slot: Slot
  readonly origin: Origin
  readonly rateLimit: RateLimits.Track | undefined
  /** Its number among the attempts that its rate limit has seen. */
  readonly ticket: number
}

/** `onRoom` is called when a job may go that could not before, other than after `add` or `release`. */
export const makeScheduler = (settings: Settings, timers: Timers, onRoom: () => void) => {
  const slots = makeSlots(settings, timers, onRoom)
  const lanes = makeLanes<Job>(timers, onRoom)
  const root = makeLane<Job>(undefined, (rank) => (slots.isQueueFull(rank) ? Infinity : 0))
  const origins = makeOrigins(settings.perOrigin, root, slots, timers)
  let waitingJobs = 0

  const countWaiting = (change: number): void => {
    waitingJobs += change
    metrics.changeQueueDepth(change)
    if (waitingJobs === 0) slots.watchForSlow(false)
  }

  const add = (job: Job): void => {
    origins.sweepIfDue()
    const origin = origins.originOf(job)
    const rateLimit = job.isPaced ? origins.rateLimitOf(origin, job) : undefined
    job.isPaced = rateLimit !== undefined && RateLimits.admits(rateLimit, job, timers.now())
    const lane = rateLimit && job.isPaced ? rateLimit.lane : origin.lane
    lane.waiting.add(job)
    lanes.update(lane)
    countWaiting(1)
  }

  const leaveLane = (job: Job, origin: Origin, rateLimit: RateLimits.Track | undefined): void => {
    const lane = rateLimit && job.isPaced ? rateLimit.lane : origin.lane
    lane.waiting.remove(job)
    lanes.update(rateLimit?.lane ?? lane)
    countWaiting(-1)
  }

  /** False if the job was not waiting. */
  const remove = (job: Job): boolean => {
    if (job.heapIndex < 0) return false
    const origin = origins.originOf(job)
    leaveLane(job, origin, origins.rateLimitOf(origin, job))
    return true
  }

  const takeNext = (): Scheduled | undefined => {
    const job = lanes.first(root)
    if (job === undefined) {
      slots.watchForSlow(waitingJobs > 0)
      return undefined
    }
    const now = timers.now()
    const origin = origins.originOf(job)
    const rateLimit = origins.rateLimitOf(origin, job)
    if (rateLimit !== undefined) rateLimit.pace = Pace.start(rateLimit.pace, now)
    origins.countStart(origin, now)
    const slot = slots.take(origin.load, job.hop.plan.bodyMode === "stream", () => lanes.update(origin.lane), now)
    leaveLane(job, origin, rateLimit)
    return { job, slot, origin, rateLimit, ticket: rateLimit?.pace.started ?? 0 }
  }

  /** Moves the jobs that would not wait for a new hold out of its lane. */
  const applyHold = (rateLimit: RateLimits.Track): void => {
    for (const job of RateLimits.impatient(rateLimit, timers.now())) {
      if (remove(job)) add(job)
    }
    lanes.update(rateLimit.lane)
  }

  /** Learns from how a job went. If it was a probe that failed, the jobs behind it are skipped, and leave their lane. */
  const learn = (
    { job, origin, rateLimit, slot, ticket }: Scheduled,
    outcome: Outcome | undefined
  ): { verdict: Verdict; skipped: ReadonlyArray<Job> } => {
    const cameFromCache = outcome !== undefined && Exit.isSuccess(outcome) && outcome.value.wire === undefined
    if (cameFromCache) origins.uncountStart(origin, slot.rank)
    if (rateLimit === undefined) return { verdict: "counts", skipped: [] }

    const { isHopeless, verdict } = RateLimits.learn(rateLimit, job, ticket, outcome, timers.now(), timers.wallTime())
    const skipped = isHopeless ? RateLimits.jobsOf(rateLimit) : []
    for (const other of skipped) leaveLane(other, origin, rateLimit)
    applyHold(rateLimit)
    return { verdict, skipped }
  }

  /** For a job that was not sent, since other processes have used up the rate or met a hold. */
  const postpone = ({ origin, rateLimit, slot }: Scheduled, { holdMillis, rateMillis }: Wait): void => {
    origins.uncountStart(origin, slot.rank)
    origin.fleetSpentUntil = timers.now() + rateMillis
    lanes.update(origin.lane)
    if (rateLimit === undefined || holdMillis === 0) return
    rateLimit.pace = Pace.hold(rateLimit.pace, timers.now() + holdMillis)
    applyHold(rateLimit)
  }

  const release = ({ slot }: Scheduled): void => slots.release(slot)

  const lendable = ({ slot }: Scheduled): LendableSlot => ({
    changeLoans: (change) => slots.changeLoans(slot, change),
    reclaim: (onBack) => slots.reclaim(slot, onBack)
  })

  return { add, remove, takeNext, learn, postpone, release, lendable }
}

export type Scheduler = ReturnType<typeof makeScheduler>
