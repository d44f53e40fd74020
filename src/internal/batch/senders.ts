/**
 * The fibers that run a batch's requests, in the context of the batch's caller.
 *
 * Each runs one request after another. A new fiber for each item would cost about 40 µs on Effect 3, and more to collect.
 */
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import { type CallerContext, forkAs } from "../caller/context.js"
import * as Fx from "../effect/index.js"

interface Assignment<A, E> {
  readonly effect: Effect.Effect<A, E>
  readonly onExit: (exit: Exit.Exit<A, E>) => void
}

type Sender = Fx.Fiber<never>

export const makeSenders = <A, E>(context: CallerContext) => {
  const all = new Set<Sender>()
  const idle: Array<{ readonly sender: Sender; readonly assign: (assignment: Assignment<A, E>) => void }> = []

  const startSender = (first: Assignment<A, E>): Sender => {
    let current: Assignment<A, E> | undefined = first

    const finish = (exit: Exit.Exit<A, E>): void => {
      const assignment = current
      current = undefined
      assignment?.onExit(exit)
    }

    const take = Fx.suspended<Assignment<A, E>>((resume) => {
      const assign = (assignment: Assignment<A, E>) => {
        current = assignment
        context.asyncScope.runInAsyncScope(resume, undefined, Effect.succeed(assignment))
      }
      idle.push({ sender, assign })
    })

    const serve = (assignment: Assignment<A, E>, restoreLocals: Effect.Effect<void>): Effect.Effect<never> =>
      Effect.flatMap(Effect.exit(assignment.effect), (exit) => {
        finish(exit)
        // A parser may have set a FiberRef, which the next item must not see.
        const takeNext = Effect.flatMap(restoreLocals, () => take)
        return Effect.flatMap(takeNext, (next) => serve(next, restoreLocals))
      })

    // It starts from `current`, since a closure over `first` would keep that request until the batch ends.
    const serving = Effect.flatMap(Fx.saveLocals, (restoreLocals) =>
      current === undefined ? Effect.never : serve(current, restoreLocals)
    )
    // It yields first, so that it cannot be idle before it has a name.
    const sender = forkAs(context, Effect.andThen(Fx.yieldNow, serving))
    all.add(sender)
    sender.addObserver(finish)
    sender.addObserver(() => all.delete(sender))
    return sender
  }

  /** Gives the fiber that runs the effect. Once an idle one has been interrupted, nothing more may be run. */
  const run = (effect: Effect.Effect<A, E>, onExit: Assignment<A, E>["onExit"]): Sender => {
    const waiting = idle.pop()
    if (waiting === undefined) return startSender({ effect, onExit })
    waiting.assign({ effect, onExit })
    return waiting.sender
  }

  return { run, fibers: (): Array<Sender> => [...all] }
}
