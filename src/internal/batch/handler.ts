/** Runs a batch's callbacks, one at a time, until every task is handled or the batch has stopped. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type { CallerContext } from "../caller/context.js"
import { callNow } from "../caller/userCode.js"
import { messageOf } from "../description/messageOf.js"
import * as Fx from "../effect/index.js"
import { describeError, errorOf } from "../service/defects.js"
import type { Journal } from "../journal/journal.js"
import type { Run } from "./run.js"
import type { Ended } from "./task.js"
import type { AnyOptions, BatchProgress } from "./types.js"

export const handleTasks = (
  run: Run,
  journal: Journal | undefined,
  { onError, onProgress, onResponse }: AnyOptions,
  context: CallerContext,
  hasReadAll: () => boolean
): Effect.Effect<void> => {
  const isStopping = () => run.stoppedBy() !== undefined
  const isOver = () => (isStopping() ? !run.hasStarted() : hasReadAll() && run.readAhead.isEmpty())

  /** The first failure ends the batch. One that comes while it is stopping can only be logged. */
  const orStop = (effect: Effect.Effect<unknown, unknown>) =>
    Fx.catchCause(effect, (cause) =>
      isStopping()
        ? Effect.logError(`A batch failed again while it was stopping: ${messageOf(Cause.squash(cause))}`)
        : Effect.sync(() => run.stop(cause))
    )

  const handle = Effect.fnUntraced(function* ({ exit, task: { id, item, openWrites, request } }: Ended) {
    // A batch that is stopping leaves to the next run whatever that can safely send again.
    if (isStopping() && openWrites === 0) return

    if (Exit.isFailure(exit)) {
      run.counts.failed++
      const failed = { request, baseUrl: run.baseUrl }
      const error = errorOf(exit.cause, failed)
      // The item is not logged, since it may hold a secret.
      const log = () => Effect.logError(`An item of a batch failed: ${describeError(error, failed)}`)
      yield* callNow(context, () => (onError === undefined ? log() : onError(error, item)))
      return
    }

    if (onResponse !== undefined) yield* callNow(context, () => onResponse(exit.value, item))
    run.counts.succeeded++
    if (journal !== undefined && id !== undefined) yield* journal.recordDone(id)
  })

  let hasReportFailed = false

  /** An `onProgress` that has failed gets no final report, since that would only fail again. */
  const report = Effect.fnUntraced(function* (progress: BatchProgress) {
    if (onProgress === undefined || hasReportFailed) return
    const exit = yield* Effect.exit(Effect.suspend(() => callNow(context, () => onProgress(progress))))
    hasReportFailed = Exit.isFailure(exit)
    yield* orStop(exit)
  })

  const hasWork = () => run.hasUnhandled() || run.progress.isDue() || isOver()
  const awaitWork = run.changes.until(hasWork)

  return Effect.gen(function* () {
    while (run.hasUnhandled() || !isOver()) {
      if (!hasWork()) yield* awaitWork

      const ended = run.takeUnhandled()
      if (ended !== undefined) {
        yield* orStop(handle(ended))
        run.noteHandled(ended.task)
      }

      const progress = run.progress.takeIfDue()
      if (progress !== undefined && !isStopping()) yield* report(progress)
    }
    yield* report(run.progress.final())
  })
}
