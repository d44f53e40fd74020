/**
 * The network dispatchers: fibers that each take a job from one Queue, run it, and take the next.
 *
 * The scheduler offers a job when the limits allow it, and there is a dispatcher for every job that has been offered.
 * Stopping a job interrupts its dispatcher, which spares every job a fiber of its own.
 */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as Queue from "effect/Queue"
import type { Fork } from "../concurrency/fork.js"
import type { Timers } from "../concurrency/timers.js"
import * as Fx from "../effect/index.js"
import type { Settings } from "../request/settings.js"
import type { Job, Outcome } from "./job.js"
import { type Dispatcher, makeScheduler, type Scheduler, type Turn } from "./scheduler.js"
import { makeTurns } from "./turns.js"
import { makeWaitingRoom } from "./waitingRoom.js"

const makeWithQueue = (ready: Queue.Queue<Turn>, settings: Settings, timers: Timers, fork: Fork) => {
  const fibers = new Set<Dispatcher>()
  /** The number of those that have not been interrupted. */
  let liveDispatchers = 0
  let isPaused = false
  let shouldGiveWay = false

  /** Offers every job that may go now. */
  const dispatch = (): void => {
    while (!isPaused) {
      const turn = scheduler.takeNext()
      if (turn === undefined) return
      turns.begin(turn)
      Fx.offer(ready, turn)
      if (liveDispatchers < turns.count()) startDispatcher()
    }
  }

  const interruptDispatcher = (fiber: Dispatcher): void => {
    liveDispatchers--
    Fx.stop(fiber)
  }

  const waitingRoom = makeWaitingRoom(() => scheduler.lookout)
  const scheduler: Scheduler = makeScheduler(settings, timers, waitingRoom.backlog, dispatch)
  const turns = makeTurns(scheduler, { dispatch, interruptDispatcher })

  const serve = (turn: Turn): Effect.Effect<void> =>
    Fx.withFiber((fiber) => {
      // The job was cancelled while it was in the Queue.
      if (turns.wasStopped(turn)) return Effect.void

      turn.dispatcher = fiber
      return Effect.matchCauseEffect(turns.exchange(turn), {
        onSuccess: (answer) => finish(turn, Exit.succeed(answer)),
        onFailure: (cause) => finish(turn, Exit.failCause(cause))
      })
    })

  const finish = (turn: Turn, outcome: Outcome): Effect.Effect<void> => {
    // The job was stopped just as its answer came, so this fiber's interruption is on its way.
    if (turns.wasStopped(turn)) {
      if (Exit.isSuccess(outcome)) outcome.value.stream?.cancel()
      return Effect.interrupt
    }
    turns.finish(turn, outcome)
    return dispatchAfterTurn()
  }

  const dispatchAfterTurn = (): Effect.Effect<void> => {
    if (shouldGiveWay) {
      shouldGiveWay = false
      return Effect.map(Fx.yieldNow, dispatch)
    }
    dispatch()
    return Effect.void
  }

  const dispatcher = Fx.forever(Effect.flatMap(Queue.take(ready), serve))

  const startDispatcher = (): void => {
    liveDispatchers++
    // It yields first, so that no exchange runs inside the call that submitted its job.
    const fiber = fork(Effect.andThen(Fx.yieldNow, dispatcher))
    fibers.add(fiber)
    fiber.addObserver(() => fibers.delete(fiber))
  }

  return {
    submit: (job: Job): void => {
      scheduler.add(job)
      dispatch()
    },
    withdraw: (job: Job): void => {
      if (!scheduler.remove(job)) job.stop?.()
    },
    /** Gives a job that is still waiting a more urgent rank. */
    promote: (job: Job, rank: number): void => {
      if (!scheduler.remove(job)) return
      job.rank = rank
      scheduler.add(job)
      dispatch()
    },
    seat: waitingRoom.seat,
    heldForMillis: scheduler.lookout.heldForMillis,
    outdate: turns.outdate,
    /** Lets a job that is a microtask away get in line before the next is chosen, even if the stack never waits. */
    giveWay: (): void => {
      shouldGiveWay = true
    },
    isPaused: (): boolean => isPaused,
    setPaused: (value: boolean): void => {
      isPaused = value
      dispatch()
    },
    close: Effect.suspend(() => {
      isPaused = true
      return Fiber.interruptAll([...fibers])
    })
  }
}

export type Dispatchers = ReturnType<typeof makeWithQueue>

export const makeNetworkDispatchers = (settings: Settings, timers: Timers, fork: Fork): Effect.Effect<Dispatchers> =>
  Effect.map(Fx.makeQueue<Turn>(), (ready) => makeWithQueue(ready, settings, timers, fork))
