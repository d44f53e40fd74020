/** Decides which job goes next: the most urgent one that the concurrency limits, the user's rate and the gate allow. */
import * as Exit from "effect/Exit"
import type { Wait } from "../cache/store.js"
import type { LendableSlot } from "../caller/nesting.js"
import type { Ranked } from "../collections/heap.js"
import { type Finalisers, makeFinalisers } from "../concurrency/finalisers.js"
import type { Timers } from "../concurrency/timers.js"
import type * as Fx from "../effect/index.js"
import { counts, type Verdict } from "../rateLimit/blame.js"
import { type Backlog, makeGate, type Permit } from "../rateLimit/gate.js"
import { makeLookout } from "../rateLimit/lookout.js"
import type { Settings } from "../request/settings.js"
import type { Job, Outcome } from "./job.js"
import { makeLane, makeLanes } from "./lanes.js"
import { makeOrigins, type Origin } from "./origins.js"
import { makeSlots, type Slot } from "./slots.js"

export type Dispatcher = Fx.Fiber<unknown, unknown>

/** A job that may go now. It counts against the limits until it is released. */
export interface Turn extends Ranked {
  readonly job: Job
  readonly slot: Slot
  readonly origin: Origin
  /** Undefined if rate limits are not learned. */
  readonly permit: Permit | undefined
  readonly finalisers: Finalisers
  /** Undefined until one has taken it from the Queue. */
  dispatcher: Dispatcher | undefined
}

/** `onRoom` is called when a job may go that could not before, other than after `add`, `remove` or `release`. */
export const makeScheduler = (settings: Settings, timers: Timers, backlog: Backlog, onRoom: () => void) => {
  let waitingJobs = 0

  const countWaiting = (change: number): void => {
    waitingJobs += change
    settings.metrics.changeQueueDepth(change)
    if (waitingJobs === 0) slots.watchForSlow(false)
  }

  const slots = makeSlots(settings, timers, onRoom)
  const lanes = makeLanes<Job>(timers, onRoom, countWaiting)
  const root = makeLane<Job>(undefined, (rank) => (slots.isQueueFull(rank) ? Infinity : 0))
  const origins = makeOrigins(settings.perOrigin, root, slots, timers)
  const gate = settings.perOrigin.adaptive ? makeGate(lanes, timers, backlog) : undefined

  const add = (job: Job): void => {
    origins.sweepIfDue()
    const { lane, limits } = origins.originOf(job)
    if (gate !== undefined) return gate.enter(limits, job)
    job.isPaced = false
    lanes.enter(job, lane)
  }

  /** False if the job was not waiting. */
  const remove = (job: Job): boolean => {
    if (gate === undefined || job.lane === undefined) return lanes.leave(job)
    // The next scout waits a moment, in case it is being cancelled along with this one.
    if (gate.leave(origins.originOf(job).limits, job)) queueMicrotask(onRoom)
    return true
  }

  const takeNext = (): Turn | undefined => {
    const first = lanes.first(root)
    if (first === undefined) {
      slots.watchForSlow(waitingJobs > 0)
      return undefined
    }
    const now = timers.now()
    const origin = origins.originOf(first)
    origins.countStart(origin, now)
    const slot = slots.take(origin.usage, first.hop.plan.bodyMode === "stream", () => lanes.update(origin.lane), now)

    const permit = gate?.acquire(origin.limits, first, now)
    if (permit === undefined) lanes.leave(first)
    const job = permit?.job ?? first
    return { job, slot, origin, permit, finalisers: makeFinalisers(), dispatcher: undefined, rank: 0, heapIndex: -1 }
  }

  /** Learns from how a job went. There is no outcome if it was given up. */
  const learn = ({ origin, permit, slot }: Turn, outcome: Outcome | undefined): Verdict => {
    const cameFromCache = outcome !== undefined && Exit.isSuccess(outcome) && outcome.value.wire === undefined
    if (cameFromCache) origins.uncountStart(origin, slot.rank)
    return gate === undefined || permit === undefined ? counts : gate.release(permit, outcome)
  }

  /** For a job that was not sent, since other processes have used up the rate or met a hold. */
  const postpone = ({ origin, permit, slot }: Turn, { holdMillis, rateMillis }: Wait): void => {
    origins.uncountStart(origin, slot.rank)
    origin.fleetSpentUntil = timers.now() + rateMillis
    lanes.update(origin.lane)
    if (permit !== undefined && holdMillis > 0) gate?.learnOfHold(permit, holdMillis)
  }

  const release = ({ slot }: Turn): void => slots.release(slot)

  const lendable = ({ slot }: Turn): LendableSlot => ({
    changeLoans: (change) => slots.changeLoans(slot, change),
    reclaim: (onBack) => slots.reclaim(slot, onBack)
  })

  const lookout = makeLookout(settings.perOrigin.adaptive, origins.limitsOf, timers)

  return { add, remove, takeNext, learn, postpone, release, lendable, lookout }
}

export type Scheduler = ReturnType<typeof makeScheduler>
