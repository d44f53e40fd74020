/** Runs a batch's callbacks, one at a time, and records what is done. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Request from "../../Request.js"
import { CancelledError, InDoubtError, InvalidRequestError, isVolleyError } from "../../VolleyError.js"
import { callNow } from "../caller/userCode.js"
import { messageOf } from "../description/messageOf.js"
import { WHOLE_BATCH } from "../description/types.js"
import * as Fx from "../effect/index.js"
import { describeError, errorOf } from "../service/defects.js"
import type { Output } from "./output.js"
import type { Ended, Run } from "./run.js"
import type { Task } from "./task.js"
import type { BatchProgress } from "./types.js"

export interface Handling {
  readonly onResponse: ((response: unknown, item: unknown) => unknown) | undefined
  readonly output: Output | undefined
  readonly hasReadAll: () => boolean
}

const LEASE_ADVICE = "this one did not renew its lease in time; do not block the event loop, or raise the lease option"

const errorOfTask = (run: Run, { request }: Task, cause: Cause.Cause<unknown>): unknown => {
  if (request !== undefined) return errorOf(cause, { request, baseUrl: run.baseUrl })
  const error = Cause.squash(cause)
  if (Fx.failureOf(cause) !== undefined || isVolleyError(error)) return error
  return new InvalidRequestError({ reason: `the item's function failed (${messageOf(error)})`, cause: error })
}

/** The item is not shown, since it may hold a secret. */
const describe = (run: Run, { request }: Task, error: unknown): string =>
  request === undefined ? messageOf(error) : describeError(error, { request, baseUrl: run.baseUrl })

/** `loop` handles tasks until none is left. If it is interrupted in a callback, another can go on from the next task. */
export const makeHandler = (run: Run, { hasReadAll, onResponse, output }: Handling) => {
  const { context, journal, options } = run
  const { maxConsecutiveFailures, onError, onProgress } = options
  const lostItems = new Set<string>()
  let failuresInARow = 0
  let doneBeforeFailure = 0
  let hasReportFailed = false
  let isBusy = false

  const isStopping = () => run.stoppedBy() !== undefined
  const isOver = () => (isStopping() ? !run.hasTasks() : hasReadAll())

  /** The first failure ends the batch. One that comes while it is stopping can only be logged. */
  const orStop = (effect: Effect.Effect<unknown, unknown>) =>
    Fx.catchCause(effect, (cause) =>
      isStopping()
        ? Effect.logError(`A batch failed again while it was stopping: ${messageOf(Cause.squash(cause))}`)
        : Effect.sync(() => run.stop(cause))
    )

  const release = ({ id }: Task, hasFailed: boolean): void => {
    if (id !== undefined) journal?.release(id, hasFailed)
  }

  /** An item that was found done ends a row too. Otherwise a second run would stop at the scattered failures of the first. */
  const countFailure = ({ task: { doneBefore }, wasStarted }: Ended, error: unknown): void => {
    run.counts.failed++
    // Doubt from a crash and repeated keys are there in every run, which would stop though it has asked the API nothing.
    const hasTriedNothing = error instanceof InDoubtError ? error.cause === undefined : !wasStarted
    if (hasTriedNothing) return
    if (doneBefore > doneBeforeFailure) failuresInARow = 0
    doneBeforeFailure = Math.max(doneBeforeFailure, doneBefore)
    failuresInARow++
  }

  const handleFailure = Effect.fnUntraced(function* (ended: Ended, cause: Cause.Cause<unknown>) {
    const { task } = ended
    const error = errorOfTask(run, task, cause)
    countFailure(ended, error)
    if (onError === undefined) yield* Effect.logError(`An item of a batch failed: ${describe(run, task, error)}`)
    else yield* callNow(context, () => onError(error, task.item))
    // Other runs leave the item alone from now on, so its failure must have been reported first.
    release(task, true)

    if (failuresInARow < maxConsecutiveFailures) return
    const reason = `the batch has stopped, since ${failuresInARow} items in a row have failed; the last: ${describe(run, task, error)}`
    run.stop(Cause.fail(new CancelledError({ request: Request.bytes(WHOLE_BATCH), reason, cause: error })))
  })

  const recordDone = ({ id, rows }: Task): Effect.Effect<void, unknown> => {
    if (output !== undefined && rows !== undefined) return output.add(id, Buffer.from(rows.join("")))
    if (journal === undefined || id === undefined) return Effect.void
    return Fx.catchAll(journal.finish(id), (error) => {
      if (!run.overseer.hasLostJournal()) run.overseer.onJournalError(error)
      return Effect.void
    })
  }

  const handleSuccess = Effect.fnUntraced(function* (task: Task, value: unknown) {
    if (onResponse !== undefined) yield* callNow(context, () => onResponse(value, task.item))
    run.counts.succeeded++
    failuresInARow = 0
    yield* recordDone(task)
  })

  /** The run comes back to a lost item only once, or two runs could take it from each other for ever. */
  const handleLoss = (ended: Ended): Effect.Effect<unknown, unknown> => {
    const { task } = ended
    const name = `${task.id?.digest} ${task.id?.occurrence}`
    if (lostItems.has(name)) {
      const reason = `another run has taken this item over twice, since ${LEASE_ADVICE}`
      return handleFailure(ended, Cause.fail(new CancelledError({ request: Request.bytes(WHOLE_BATCH), reason })))
    }
    lostItems.add(name)
    run.taken.push(task)
    return lostItems.size > 1
      ? Effect.void
      : Effect.logWarning(`Another run has taken an item over, since ${LEASE_ADVICE}`)
  }

  const handle = (ended: Ended): Effect.Effect<unknown, unknown> => {
    const { exit, task } = ended
    if (task.state === "lost") return handleLoss(ended)
    // A batch that is stopping leaves to the next run whatever that can safely do again.
    const needsCallback = Exit.isFailure(exit) || onResponse !== undefined
    const isLeft = task.state === "halted" || (isStopping() && task.openParts === 0 && needsCallback)
    if (isLeft) return Effect.sync(() => release(task, false))
    return Exit.isSuccess(exit) ? handleSuccess(task, exit.value) : handleFailure(ended, exit.cause)
  }

  /** An `onProgress` that has failed gets no final report, since that would only fail again. */
  const report = Effect.fnUntraced(function* (progress: BatchProgress) {
    if (onProgress === undefined || hasReportFailed) return
    hasReportFailed = true
    const exit = yield* Effect.exit(Effect.suspend(() => callNow(context, () => onProgress(progress))))
    hasReportFailed = Exit.isFailure(exit)
    yield* orStop(exit)
  })

  const hasWork = () => run.unhandled.size > 0 || run.progress.isDue() || isOver()
  const awaitWork = run.changes.until(hasWork)
  let current: Ended | undefined

  const noteHandled = (): void => {
    const ended = current
    current = undefined
    if (ended !== undefined) run.noteHandled(ended)
  }

  const loop = Effect.gen(function* () {
    while (run.unhandled.size > 0 || !isOver()) {
      isBusy = false
      if (!hasWork()) yield* awaitWork
      isBusy = true

      current = run.unhandled.take()
      if (current !== undefined) yield* orStop(handle(current))
      noteHandled()

      const progress = run.progress.takeIfDue()
      if (progress !== undefined && !isStopping()) yield* report(progress)
    }
    yield* report(run.progress.final())
  })

  return {
    loop,
    isBusy: (): boolean => isBusy,
    /** Gives up on the task whose callback is running. */
    skipCurrent: noteHandled
  }
}

export type Handler = ReturnType<typeof makeHandler>
