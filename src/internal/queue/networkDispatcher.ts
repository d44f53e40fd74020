import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import type * as Queue from "effect/Queue"
import type { Settings } from "../request/settings.js"
import { type Fork, stop } from "../runtime/fork.js"
import type { Timers } from "../runtime/timers.js"
import { Lanes, type Waiting } from "./lanes.js"

/** One use of the network. */
export interface Job extends Waiting {
  /** Must do nothing if the job was withdrawn before. */
  run(): Effect.Effect<void>
}

interface Dispatcher {
  fiber: Fiber.RuntimeFiber<never> | undefined
  job: Job | undefined
  retired: boolean
}

/**
 * Up to N fibers that run one job at a time. An idle one reads the queue; a busy one takes its next job straight from
 * the lanes. Withdrawing a running job interrupts its dispatcher, which spares every other job a fiber of its own.
 */
export class NetworkDispatchers {
  private readonly lanes: Lanes<Job>
  private readonly all = new Set<Dispatcher>()
  private readonly running = new Map<Job, Dispatcher>()
  private idle = 0
  paused = false

  constructor(
    private readonly queue: Queue.Queue<Job>,
    private readonly settings: Settings,
    timers: Timers,
    private readonly fork: Fork
  ) {
    this.lanes = new Lanes(settings.perOrigin, timers, () => this.dispatch())
  }

  submit(job: Job): void {
    this.lanes.add(job)
    this.dispatch()
  }

  promote(job: Job, rank: number): void {
    if (!this.lanes.remove(job)) return
    job.rank = rank
    this.lanes.add(job)
  }

  withdraw(job: Job): void {
    const dispatcher = this.running.get(job)
    if (dispatcher === undefined) return void this.lanes.remove(job)
    dispatcher.retired = true
    stop(dispatcher.fiber)
  }

  resume(): void {
    this.paused = false
    this.dispatch()
  }

  close(): Effect.Effect<void> {
    this.paused = true
    return Fiber.interruptAll([...this.all].flatMap(({ fiber }) => fiber ?? []))
  }

  private next(): Job | undefined {
    return this.paused ? undefined : this.lanes.take()
  }

  private dispatch(): void {
    while (this.idle > 0 || this.all.size < this.settings.concurrency) {
      const job = this.next()
      if (job === undefined) return
      if (this.idle === 0) this.hire()
      this.idle--
      this.queue.unsafeOffer(job)
    }
  }

  private hire(): void {
    const dispatcher: Dispatcher = { fiber: undefined, job: undefined, retired: false }
    const awaitJob = () => {
      this.idle++
      return take
    }
    const run = (job: Job): Effect.Effect<never> => {
      dispatcher.job = job
      this.running.set(job, dispatcher)
      return Effect.flatMap(job.run(), () => {
        if (dispatcher.retired) return Effect.interrupt
        this.release(dispatcher)
        const next = this.next()
        // The place freed at the origin may suit a second job too.
        this.dispatch()
        return next === undefined ? awaitJob() : run(next)
      })
    }
    // A take that has to wait allocates a Deferred. By yielding first, it finds the next request of a caller's loop.
    const take = Effect.flatMap(Effect.zipRight(Effect.yieldNow(), this.queue.take), run)
    this.all.add(dispatcher)
    dispatcher.fiber = this.fork(awaitJob())
    dispatcher.fiber.addObserver(() => {
      this.release(dispatcher)
      this.all.delete(dispatcher)
      this.dispatch()
    })
  }

  private release(dispatcher: Dispatcher): void {
    if (dispatcher.job === undefined) return
    this.running.delete(dispatcher.job)
    this.lanes.release(dispatcher.job)
    dispatcher.job = undefined
  }
}
