/** Sees each turn through, from when the scheduler lets its job go until it has an outcome. */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type { Wait } from "../cache/store.js"
import { Heap } from "../collections/heap.js"
import type { Answer } from "../description/answer.js"
import type { Hop } from "../request/hop.js"
import type { TransportError } from "../stack/exchange.js"
import type { JobControls, Outcome } from "./job.js"
import type { Dispatcher, Scheduler, Turn } from "./scheduler.js"

interface Owner {
  /** Offers the jobs that may go now. */
  readonly dispatch: () => void
  readonly interruptDispatcher: (dispatcher: Dispatcher) => void
}

export const makeTurns = (scheduler: Scheduler, { dispatch, interruptDispatcher }: Owner) => {
  const running = new Heap<Turn>()

  const begin = (turn: Turn): void => {
    running.add(turn)
    // It has a name first, since V8 keeps a function that is written into a property for long. See `once`.
    const stopTurn = () => stop(turn, undefined)
    turn.job.stop = stopTurn
  }

  const releaseSlot = (turn: Turn): void => {
    scheduler.release(turn)
    dispatch()
  }

  /** Tells the scheduler how a turn went, and then its job. */
  const report = (turn: Turn, outcome: Outcome | undefined): void => {
    const verdict = scheduler.learn(turn, outcome)
    if (outcome !== undefined) turn.job.onOutcome(outcome, verdict)
  }

  /** Ends a turn early. Its slot stays taken until its dispatcher has let go of the exchange. */
  const stop = (turn: Turn, outcome: Outcome | undefined): void => {
    if (!running.remove(turn)) return
    const { dispatcher } = turn
    turn.finalisers.close()
    if (dispatcher !== undefined) interruptDispatcher(dispatcher)
    report(turn, outcome)
    // The slot is released a moment later, so that it does not go to a request that is being cancelled with this one.
    if (dispatcher === undefined) queueMicrotask(() => releaseSlot(turn))
    else dispatcher.addObserver(() => releaseSlot(turn))
  }

  const postpone = (turn: Turn, wait: Wait): void => {
    if (!running.has(turn)) return
    scheduler.postpone(turn, wait)
    stop(turn, undefined)
    scheduler.add(turn.job)
  }

  /** Runs the job's exchange, on the dispatcher's own fiber. */
  const exchange = (turn: Turn): Effect.Effect<Answer, TransportError> => {
    const controls: JobControls = {
      slot: scheduler.lendable(turn),
      rateLimitKey: turn.permit?.limit.name ?? "",
      defer: turn.finalisers.add,
      abort: (error) => stop(turn, Exit.fail(error)),
      postpone: (wait) => postpone(turn, wait)
    }
    return Effect.suspend(() => turn.job.run(controls))
  }

  /** Ends a turn whose exchange has an outcome. A body that is still arriving keeps the finalisers waiting. */
  const finish = (turn: Turn, outcome: Outcome): void => {
    const body = Exit.isSuccess(outcome) ? outcome.value.stream : undefined
    running.remove(turn)
    if (body === undefined) turn.finalisers.close()
    else body.onEnd(turn.finalisers.close)

    report(turn, outcome)

    const keepsSlot = body !== undefined && turn.job.hop.plan.bodyMode === "download"
    if (keepsSlot) body.onEnd(() => releaseSlot(turn))
    else scheduler.release(turn)
  }

  /** Marks the jobs that have set out, and whose responses may predate some change. */
  const outdate = (isAffected: (hop: Hop) => boolean): void => {
    for (const { dispatcher, job } of running.values()) {
      if (dispatcher !== undefined && isAffected(job.hop)) job.outdated = true
    }
  }

  return {
    begin,
    exchange,
    finish,
    outdate,
    count: (): number => running.size,
    wasStopped: (turn: Turn): boolean => !running.has(turn)
  }
}
