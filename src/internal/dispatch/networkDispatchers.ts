/**
 * Fibers that each run one job at a time. An idle one reads the Queue; a busy one takes its next job straight from the
 * lanes. Stopping a running job interrupts its dispatcher, which spares every other job a fiber of its own.
 */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as Queue from "effect/Queue"
import type { Wait } from "../cache/store.js"
import { Heap, type Ranked } from "../collections/heap.js"
import * as Fx from "../effect/index.js"
import type { Hop } from "../request/hop.js"
import type { Settings } from "../request/settings.js"
import type { Fork } from "../concurrency/fork.js"
import { once } from "../concurrency/once.js"
import type { Timers } from "../concurrency/timers.js"
import type { TransportError } from "../stack/exchange.js"
import * as metrics from "../telemetry/metrics.js"
import type { Job, Outcome } from "./job.js"
import { makeScheduler, type Slot } from "./scheduler.js"

/** A job from when it leaves its lane until it has an outcome. */
interface Run extends Ranked {
  readonly place: Slot
  fiber: Fx.Fiber<unknown, unknown> | undefined
  /** Undefined once they have run. */
  finalisers: Array<() => void> | undefined
}

const finalise = (run: Run) => {
  const { finalisers = [] } = run
  run.finalisers = undefined
  for (const finaliser of finalisers.reverse()) finaliser()
}

export const makeNetworkDispatchers = (settings: Settings, timers: Timers, fork: Fork) =>
  Effect.map(Fx.makeQueue<Run>(), (queue) => {
    const origins = makeScheduler(settings, timers, () => dispatch())
    const fibers = new Set<Fx.Fiber<never>>()
    const running = new Heap<Run>()
    const idle: Array<(wake: Effect.Effect<void>) => void> = []
    let [paused, givesWay] = [false, false]

    const stopperOf = (run: Run) => () => interrupt(run, undefined)

    const next = (): Run | undefined => {
      const place = paused ? undefined : origins.take()
      if (place === undefined) return undefined
      const run = { rank: 0, heapIndex: -1, place, fiber: undefined, finalisers: [] }
      metrics.changeQueueDepth(-1)
      running.add(run)
      place.job.stop = stopperOf(run)
      return run
    }

    const dispatch = (): void => {
      for (let run = next(); run !== undefined; run = next()) {
        Fx.offer(queue, run)
        const wake = idle.pop()
        if (wake === undefined) hire()
        else wake(Exit.void)
      }
    }

    const release = ({ place }: Run) => {
      origins.release(place)
      dispatch()
    }

    /** Gives what tells the job, and those that its failure spares an attempt. */
    const learn = ({ place }: Run, outcome: Outcome | undefined) => {
      const { spared, verdict } = origins.learn(place, outcome)
      return () => {
        if (outcome === undefined) return
        if (spared.length > 0) metrics.changeQueueDepth(-spared.length)
        for (const job of spared) job.spared(outcome)
        place.job.done(outcome, verdict)
      }
    }

    /** Its place stays taken until its dispatcher has let go of the exchange. */
    const interrupt = (run: Run, outcome: Outcome | undefined) => {
      const { fiber } = run
      if (!running.remove(run)) return
      finalise(run)
      const tell = learn(run, outcome)
      if (fiber === undefined) release(run)
      else fiber.addObserver(() => release(run))
      Fx.stop(fiber)
      tell()
    }

    const postpone = (run: Run, wait: Wait) => {
      if (!running.has(run)) return
      origins.postpone(run.place, wait)
      interrupt(run, undefined)
      submit(run.place.job)
    }

    const conclude = (run: Run, outcome: Outcome) => {
      const { job } = run.place
      const body = Exit.isSuccess(outcome) ? outcome.value.stream : undefined
      running.remove(run)
      const tell = learn(run, outcome)
      if (body === undefined) finalise(run)
      else body.onEnd(() => finalise(run))
      if (body !== undefined && job.hop.plan.bodyMode === "download") body.onEnd(() => release(run))
      else origins.release(run.place)
      tell()
    }

    const work = (run: Run): Effect.Effect<never> =>
      Fx.withFiber<never>((fiber) => {
        if (run.finalisers === undefined) return rest
        run.fiber = fiber
        const turn = {
          defer: (finaliser: () => void) => void (run.finalisers?.push(finaliser) ?? finaliser()),
          abort: (error: TransportError) => interrupt(run, Exit.fail(error)),
          postpone: (wait: Wait) => postpone(run, wait)
        }
        const goOn = (outcome: Outcome) => {
          if (run.finalisers === undefined) {
            if (Exit.isSuccess(outcome)) outcome.value.stream?.cancel()
            return Effect.interrupt
          }
          conclude(run, outcome)
          return givesWay ? ((givesWay = false), Effect.flatMap(Fx.yieldNow, proceed)) : proceed()
        }
        return Effect.matchCauseEffect(Effect.suspend(once(() => run.place.job.run(turn))), {
          onSuccess: (answer) => goOn(Exit.succeed(answer)),
          onFailure: (cause) => goOn(Exit.failCause(cause))
        })
      })

    const proceed = (): Effect.Effect<never> => {
      const following = next()
      // The place that was freed may suit a second job too.
      dispatch()
      return following === undefined ? rest : work(following)
    }

    const take = Effect.flatMap(Queue.take(queue), work)

    // A take that has to wait allocates a Deferred, which costs a tenth of a request. So it sleeps until there is work.
    const rest: Effect.Effect<never> = Effect.flatMap(
      Fx.suspended<void>((wake) => void idle.push(wake)),
      () => take
    )

    const hire = () => {
      const fiber = fork(Effect.andThen(Fx.yieldNow, take))
      fibers.add(fiber)
      fiber.addObserver(() => fibers.delete(fiber))
    }

    const submit = (job: Job): void => {
      origins.add(job)
      metrics.changeQueueDepth(1)
      dispatch()
    }

    const withdraw = (job: Job): void => {
      if (origins.remove(job)) metrics.changeQueueDepth(-1)
      else job.stop?.()
    }

    const promote = (job: Job, rank: number): void => {
      if (!origins.remove(job)) return
      job.rank = rank
      origins.add(job)
      dispatch()
    }

    return {
      submit,
      withdraw,
      promote,
      /** Marks the jobs that have set out and whose responses may predate some change. */
      outdate: (isAffected: (hop: Hop) => boolean): void => {
        for (const { fiber, place } of running.values())
          place.job.outdated ||= fiber !== undefined && isAffected(place.job.hop)
      },
      /** Lets a job that is a microtask away get in line before the next is chosen, even if the stack never waits. */
      giveWay: (): void => void (givesWay = true),
      isPaused: (): boolean => paused,
      setPaused: (value: boolean): void => {
        paused = value
        dispatch()
      },
      close: Effect.suspend(() => {
        paused = true
        return Fiber.interruptAll([...fibers])
      })
    }
  })

export type Dispatchers = Fx.SuccessOf<ReturnType<typeof makeNetworkDispatchers>>
