/** A task is one item on its way through a batch. It knows whether its write may have been carried out. */
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import type * as Request from "../../Request.js"
import type { Response } from "../../Response.js"
import type { SendWatcher } from "../description/sendWatcher.js"
import * as Fx from "../effect/index.js"
import type { ItemId } from "../journal/format.js"
import type { Journal } from "../journal/journal.js"

export interface Task {
  readonly item: unknown
  /** Undefined without a journal. */
  readonly id: ItemId | undefined
  /** As the user's function made it. */
  readonly request: Request.Any
  /** An earlier run may have carried out its write. Nothing that this run hears can clear that. */
  readonly wasInDoubt: boolean
  fiber: Fx.Fiber<unknown, unknown> | undefined
  hasEnded: boolean
  /** How many times this run has sent its write without hearing that nothing was done. */
  openWrites: number
  /** The elapsed time until which a rate limit has made it pause. */
  heldUntil: number
}

/** A task that waits for its callbacks. */
export interface Ended {
  readonly task: Task
  readonly exit: Exit.Exit<Response<unknown>, unknown>
}

export const makeTask = (item: unknown, id: ItemId | undefined, request: Request.Any, wasInDoubt: boolean): Task => ({
  item,
  id,
  request,
  wasInDoubt,
  fiber: undefined,
  hasEnded: false,
  openWrites: 0,
  heldUntil: 0
})

export interface WatcherParts {
  readonly journal: Journal | undefined
  readonly isStopping: () => boolean
  /** Stops the batch with a journal's error. */
  readonly fail: (error: unknown) => void
  readonly now: () => number
  /** Called when a wait may have begun or ended. */
  readonly onChange: () => void
}

/** Keeps the journal up to date with a task's sends. `onSend` is called as each attempt leaves. */
export const watchTask = (task: Task, parts: WatcherParts, onSend: () => void): SendWatcher => {
  const { fail, isStopping, journal, now, onChange } = parts

  /** The attempt waits for ever, which is until the interruption of its caller has reached it. */
  const dropTask = Effect.suspend(() => {
    Fx.stop(task.fiber)
    return Effect.never
  })

  const onNotCarriedOut = (): void => {
    task.openWrites--
    if (task.openWrites > 0) return
    if (task.id !== undefined && !task.wasInDoubt) journal?.recordNotCarriedOut(task.id)
    if (isStopping()) Fx.stop(task.fiber)
  }

  const recordWrite = (): Effect.Effect<void> => {
    if (isStopping()) return dropTask
    task.openWrites++
    if (journal === undefined || task.id === undefined) return Effect.void
    const recorded = Fx.catchAll(journal.recordSending(task.id), (error) => {
      fail(error)
      return dropTask
    })
    return Effect.onInterrupt(recorded, () => Effect.sync(onNotCarriedOut))
  }

  return {
    beforeSend: (isWrite) => {
      onSend()
      // The user may run a request again that an error has handed back. That is no longer the batch's business.
      if (!isWrite || task.hasEnded) return Effect.void
      return recordWrite()
    },
    onNotCarriedOut: () => {
      if (!task.hasEnded) onNotCarriedOut()
    },
    onHeld: (pauseMillis) => {
      task.heldUntil = now() + pauseMillis
      onChange()
    }
  }
}
