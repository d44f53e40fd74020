/**
 * The one engine of `batch` and `forEach`: any number of items in bounded memory.
 *
 * One fiber reads the items and makes tasks of them. Each task gets a sender when there is room, and its requests go
 * through the queue like any others. One more fiber runs the callbacks, and records in the journal what is done.
 */
import * as Cause from "effect/Cause"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as Request from "../../Request.js"
import { CancelledError, type FileError, InvalidRequestError } from "../../VolleyError.js"
import { type CallerContext, captureContext, forkAs } from "../caller/context.js"
import { makeFork } from "../concurrency/fork.js"
import { atMost } from "../concurrency/realTime.js"
import { makeTimers } from "../concurrency/timers.js"
import * as check from "../description/check.js"
import { WHOLE_BATCH } from "../description/types.js"
import * as Fx from "../effect/index.js"
import type { RowLog } from "../journal/fileJournal.js"
import type { Journal } from "../journal/journal.js"
import { type Item, itemLocal, itemOf } from "../request/item.js"
import type { Service } from "../service/types.js"
import { type Handler, type Handling, makeHandler } from "./handler.js"
import { type BatchHost, unknownHost } from "./host.js"
import type { Checked } from "./options.js"
import { readItems } from "./reader.js"
import { makeRun, type Run } from "./run.js"
import { openSource } from "./source.js"
import { Part, type Task } from "./task.js"
import type { BatchSummary } from "./types.js"

/** A batch that is stopping gives up on its callbacks after this many in a row have outlasted the grace. */
const MAX_HUNG_CALLBACKS = 2

/** Interrupted work gets this long to clean up, however short the grace is. */
const MIN_INTERRUPT_MILLIS = 1000

/** What `batch` or `forEach` does with an item. */
export interface Work {
  readonly options: Checked
  /** The most items at once. Undefined if the waiting room decides. */
  readonly concurrency: number | undefined
  /** Runs as the item is read. */
  readonly prepare: (task: Task, context: CallerContext) => Effect.Effect<void, unknown>
  /** It is called when the item starts, and must leave all work to its effect. */
  readonly perform: (whole: Part, run: Run) => Effect.Effect<unknown, unknown>
  readonly onResponse: Handling["onResponse"]
}

type Opened = Journal & { readonly rows?: RowLog; readonly flush?: Effect.Effect<void, FileError> }

const openJournal = ({ journal, key }: Checked, outer: Item | undefined, graceMillis: number) =>
  Effect.gen(function* () {
    if (journal === undefined) return undefined
    const scheme = key === undefined ? "content" : "key"
    if (typeof journal === "string") {
      const { openFileJournal } = yield* Effect.promise(() => import("../journal/fileJournal.js"))
      return yield* openFileJournal(journal, scheme)
    }
    const opened = yield* journal.open(scheme, Math.max(graceMillis, MIN_INTERRUPT_MILLIS))
    // The inner run could wait for ever for the item that it runs in, or take its own items for those of the outer.
    const isNested = opened.isShared && outer instanceof Part && outer.isUnder(opened.name)
    if (!isNested) return opened
    return yield* new InvalidRequestError({ reason: "a batch inside an item cannot use that item's journal" })
  })

const openOutput = (path: string, journal: Opened | undefined, run: Run) =>
  Effect.flatMap(
    Effect.promise(() => import("./output.js")),
    (module) => module.openOutput(path, journal?.rows, (error) => run.stop(Cause.fail(error)))
  )

const queueClosed = () => {
  const reason = "the batch has stopped, since its queue has closed"
  return new CancelledError({ request: Request.bytes(WHOLE_BATCH), reason })
}

/**
 * Gives what tells the queue how to stop this batch. Closing the queue then also waits for the files that are opened
 * later in this scope, since the process may exit right after.
 */
const joinQueue = (running: BatchHost["running"], graceMillis: number) =>
  Effect.gen(function* () {
    const hasClosedFiles = yield* Deferred.make<void>()
    const awaitFiles = atMost(Deferred.await(hasClosedFiles), Math.max(graceMillis, MIN_INTERRUPT_MILLIS))
    let onQueueClose: Effect.Effect<void> | undefined

    yield* Effect.addFinalizer(() => {
      if (onQueueClose !== undefined) running.delete(onQueueClose)
      return Deferred.succeed(hasClosedFiles, undefined)
    })
    return (stop: Effect.Effect<void>): void => {
      onQueueClose = Effect.andThen(stop, awaitFiles)
      running.add(onQueueClose)
    }
  })

/** Runs the callbacks, and gives the effect that sees the batch's writes through once it has been told to stop. */
const startHandling = (run: Run, handler: Handler, graceMillis: number) => {
  const fork = () => {
    const started = forkAs(run.context, handler.loop)
    started.addObserver(run.changes.notify)
    return started
  }
  let fiber = fork()
  const isOver = () => Fx.poll(fiber) !== undefined

  /** Gives whether a task was handled within the grace. So that bounds each wait, and not their sum. */
  const awaitProgress = Effect.suspend(() => {
    const before = run.handledCount()
    const hasMoved = () => isOver() || run.handledCount() > before
    const moved = Effect.race(run.changes.until(hasMoved), Effect.sleep(graceMillis))
    return Effect.map(atMost(moved, graceMillis), hasMoved)
  })

  const windDown = Effect.gen(function* () {
    let hungInARow = 0
    while (!isOver()) {
      const hasMoved = yield* awaitProgress
      hungInARow = hasMoved ? 0 : hungInARow + 1
      if (hasMoved) continue
      if (!handler.isBusy() || hungInARow === MAX_HUNG_CALLBACKS) break
      // The callback may be waiting for this very batch to end, as when it closes the queue.
      yield* atMost(Fiber.interrupt(fiber), graceMillis)
      handler.skipCurrent()
      fiber = fork()
    }
    run.haltAll()
    yield* atMost(Fiber.interruptAll([fiber, ...run.senders()]), Math.max(graceMillis, MIN_INTERRUPT_MILLIS))
    handler.skipCurrent()
    for (let left = run.unhandled.take(); left !== undefined; left = run.unhandled.take()) run.noteHandled(left)
  })

  return { isOver, windDown }
}

const runWork = (queue: Service, items: unknown, workOf: () => Work, fiber: Fx.Fiber<unknown, unknown>) => {
  const outer = itemOf(fiber)
  // The callbacks belong to no item of this batch, whichever wakes them.
  const context = captureContext(fiber, Fx.withLocal(Fx.environmentOf(fiber), itemLocal, outer ?? null))
  const host = queue.batchHost ?? unknownHost()

  return Effect.gen(function* () {
    const source = yield* Effect.mapError(
      openSource(items),
      ({ message }) => new InvalidRequestError({ reason: message })
    )
    const work = yield* check.checked(workOf)
    const { concurrency, onResponse, options } = work
    const stopOnQueueClose = yield* joinQueue(outer === undefined ? host.running : host.nested, host.graceMillis)
    const journal: Opened | undefined = yield* openJournal(options, outer, host.graceMillis)

    const timers = makeTimers(yield* Effect.clockWith(Effect.succeed), yield* makeFork)
    yield* Effect.addFinalizer(() => Effect.sync(timers.close))
    const perform = (whole: Part) => work.perform(whole, run)
    const { total } = source
    const fiberId = Fx.idOf(fiber)
    const run: Run = makeRun({ host, options, context, outer, fiberId, journal, timers, total, concurrency, perform })
    const output = options.output === undefined ? undefined : yield* openOutput(options.output, journal, run)
    if (host.isClosed()) return yield* queueClosed()

    const begin = Effect.gen(function* () {
      const reading = readItems(source, run, (task) => work.prepare(task, context))
      const reader = forkAs(context, Effect.andThen(Fx.yieldNow, reading))
      reader.addObserver(run.changes.notify)
      const handler = makeHandler(run, { onResponse, output, hasReadAll: () => Fx.poll(reader) !== undefined })
      const handling = startHandling(run, handler, host.graceMillis)

      // The queue and the batch's own fiber may both wait for it.
      const windDown = yield* Effect.cached(Effect.uninterruptible(handling.windDown))
      const stop = (cause: Cause.Cause<unknown>) =>
        Effect.andThen(
          Effect.sync(() => run.stop(cause)),
          windDown
        )
      stopOnQueueClose(Effect.suspend(() => stop(Cause.fail(queueClosed()))))
      return { reader, handling, stop }
    })
    const { handling, reader } = yield* Effect.acquireRelease(begin, ({ reader, stop }) =>
      Effect.andThen(stop(Cause.empty), Fiber.interrupt(reader))
    )

    yield* run.changes.until(() => run.stoppedBy() !== undefined || handling.isOver())
    if (output !== undefined) yield* output.confirm
    const cause = run.stoppedBy()
    if (cause !== undefined) return yield* Exit.failCause(cause)
    yield* Effect.flatten(Fiber.await(reader))
    if (journal?.flush !== undefined) yield* journal.flush
    return { ...run.counts }
  })
}

/** `workOf` checks the options, and may throw an `Invalid`. */
export const runItems = (queue: Service, items: unknown, workOf: () => Work): Effect.Effect<BatchSummary, unknown> =>
  Fx.withFiber((fiber) => Effect.scoped(runWork(queue, items, workOf, fiber)))
