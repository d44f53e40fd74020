/** A run is a job from when the scheduler lets it go until it has an outcome. */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type { Wait } from "../cache/store.js"
import { Heap, type Ranked } from "../collections/heap.js"
import { type Finalisers, makeFinalisers } from "../concurrency/finalisers.js"
import type { Answer } from "../description/answer.js"
import type * as Fx from "../effect/index.js"
import type { Hop } from "../request/hop.js"
import type { TransportError } from "../stack/exchange.js"
import type { JobControls, Outcome } from "./job.js"
import type { Turn, Scheduler } from "./scheduler.js"

export type Dispatcher = Fx.Fiber<unknown, unknown>

export interface Run extends Ranked {
  readonly turn: Turn
  readonly finalisers: Finalisers
  /** Undefined while the run is in the Queue. */
  dispatcher: Dispatcher | undefined
}

interface Owner {
  /** Offers the jobs that may go now. */
  readonly dispatch: () => void
  readonly interruptDispatcher: (dispatcher: Dispatcher) => void
}

export const makeRuns = (scheduler: Scheduler, { dispatch, interruptDispatcher }: Owner) => {
  const running = new Heap<Run>()

  const begin = (turn: Turn): Run => {
    const run: Run = { rank: 0, heapIndex: -1, turn, finalisers: makeFinalisers(), dispatcher: undefined }
    running.add(run)
    // It has a name first, since V8 keeps a function that is written into a property for long. See `once`.
    const stopRun = () => stop(run, undefined)
    turn.job.stop = stopRun
    return run
  }

  const releaseSlot = (run: Run): void => {
    scheduler.release(run.turn)
    dispatch()
  }

  /** Tells the scheduler how a run went, and then its job. */
  const report = ({ turn }: Run, outcome: Outcome | undefined): void => {
    const verdict = scheduler.learn(turn, outcome)
    if (outcome !== undefined) turn.job.onOutcome(outcome, verdict)
  }

  /** Ends a run early. Its slot stays taken until its dispatcher has let go of the exchange. */
  const stop = (run: Run, outcome: Outcome | undefined): void => {
    if (!running.remove(run)) return
    const { dispatcher } = run
    run.finalisers.close()
    if (dispatcher !== undefined) interruptDispatcher(dispatcher)
    report(run, outcome)
    // The slot is released a moment later, so that it does not go to a request that is being cancelled with this one.
    if (dispatcher === undefined) queueMicrotask(() => releaseSlot(run))
    else dispatcher.addObserver(() => releaseSlot(run))
  }

  const postpone = (run: Run, wait: Wait): void => {
    if (!running.has(run)) return
    scheduler.postpone(run.turn, wait)
    stop(run, undefined)
    scheduler.add(run.turn.job)
  }

  /** Runs the job's exchange, on the dispatcher's own fiber. */
  const exchange = (run: Run): Effect.Effect<Answer, TransportError> => {
    const controls: JobControls = {
      slot: scheduler.lendable(run.turn),
      rateLimitKey: run.turn.permit?.limit.name ?? "",
      defer: run.finalisers.add,
      abort: (error) => stop(run, Exit.fail(error)),
      postpone: (wait) => postpone(run, wait)
    }
    return Effect.suspend(() => run.turn.job.run(controls))
  }

  /** Ends a run whose exchange has an outcome. A body that is still arriving keeps the finalisers waiting. */
  const finish = (run: Run, outcome: Outcome): void => {
    const body = Exit.isSuccess(outcome) ? outcome.value.stream : undefined
    running.remove(run)
    if (body === undefined) run.finalisers.close()
    else body.onEnd(run.finalisers.close)

    report(run, outcome)

    const keepsSlot = body !== undefined && run.turn.job.hop.plan.bodyMode === "download"
    if (keepsSlot) body.onEnd(() => releaseSlot(run))
    else scheduler.release(run.turn)
  }

  /** Marks the jobs that have set out, and whose responses may predate some change. */
  const outdate = (isAffected: (hop: Hop) => boolean): void => {
    for (const { dispatcher, turn } of running.values()) {
      if (dispatcher !== undefined && isAffected(turn.job.hop)) turn.job.outdated = true
    }
  }

  return {
    begin,
    exchange,
    finish,
    outdate,
    count: (): number => running.size,
    wasStopped: (run: Run): boolean => !running.has(run)
  }
}
