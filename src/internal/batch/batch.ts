/**
 * `batch`: any number of requests in bounded memory.
 *
 * One fiber reads the items and makes tasks of them. Each task gets a sender when its line has room, and goes through the
 * queue like any request. One more fiber runs the callbacks, and records in the journal what is done.
 */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import { resolve } from "node:path"
import { fileURLToPath } from "node:url"
import * as Request from "../../Request.js"
import { CancelledError, InvalidRequestError } from "../../VolleyError.js"
import { captureContext, forkAs } from "../caller/context.js"
import { makeFork } from "../concurrency/fork.js"
import { atMost } from "../concurrency/realTime.js"
import { makeTimers } from "../concurrency/timers.js"
import * as check from "../description/check.js"
import { WHOLE_BATCH } from "../description/types.js"
import { knownNames } from "../description/unknownOptions.js"
import * as Fx from "../effect/index.js"
import { isWrite } from "../request/resend.js"
import type { Service } from "../service/types.js"
import { handleTasks } from "./handler.js"
import { type BatchHost, unknownHost } from "./host.js"
import { readItems } from "./reader.js"
import { makeRun, type Run } from "./run.js"
import { openSource } from "./source.js"
import type { AnyOptions, Batch, BatchItems, BatchOptions, BatchSummary } from "./types.js"

const known = knownNames<AnyOptions>("a batch", {
  request: 1,
  onResponse: 1,
  onError: 1,
  onProgress: 1,
  journal: 1,
  resendInDoubt: 1
})

/** Gives the journal's path, if there is one. */
const checkOptions = (options: AnyOptions): string | undefined => {
  if (typeof options?.request !== "function") throw check.invalid("request", "a function", options?.request)
  known.note(options)
  for (const name of ["onResponse", "onError", "onProgress"] as const) {
    const callback = options[name]
    if (callback !== undefined && typeof callback !== "function") throw check.invalid(name, "a function", callback)
  }
  check.flag("resendInDoubt", options.resendInDoubt ?? false)

  const { journal } = options
  if (journal === undefined) return undefined
  if (journal instanceof URL && journal.protocol === "file:") return fileURLToPath(journal)
  if (typeof journal === "string" && journal !== "") return resolve(journal)
  throw check.invalid("journal", "the path of a file", journal)
}

const loadJournal = (path: string) =>
  Effect.flatMap(
    Effect.promise(() => import("../journal/journal.js")),
    ({ openJournal }) => openJournal(path)
  )

const queueClosed = () => {
  const reason = "the batch has stopped, since its queue has closed"
  return new CancelledError({ request: Request.bytes(WHOLE_BATCH), reason })
}

/** A service of the user's own tells no watcher, so a write counts as sent once that service has it. */
const senderOf = (queue: Service) => (request: Request.Any) => {
  const response = Effect.suspend(() => queue.response(request))
  if (queue.batchHost !== undefined || !isWrite(request, request.method)) return response
  return Effect.andThen(request.watcher?.beforeSend(true) ?? Effect.void, response)
}

/** Waits for the writes that are on the wire and for their callbacks, and then interrupts whatever is left. */
const stopGracefully = (run: Run, handler: Fx.Fiber<void>, host: BatchHost, cause: Cause.Cause<unknown>) =>
  Effect.gen(function* () {
    run.stop(cause)
    const graceEnds = Effect.race(Fiber.await(handler), Effect.sleep(host.graceMillis))
    if (Fx.poll(handler) === undefined) yield* atMost(graceEnds, host.graceMillis)
    yield* Fiber.interruptAll([handler, ...run.senders()])
  })

const runBatch = (queue: Service, items: unknown, options: AnyOptions): Effect.Effect<BatchSummary, unknown> =>
  Fx.withFiber((fiber) => {
    const context = captureContext(fiber)
    const host = queue.batchHost ?? unknownHost()

    const program = Effect.gen(function* () {
      const source = yield* Effect.mapError(
        openSource(items),
        ({ message }) => new InvalidRequestError({ reason: message })
      )
      const journalPath = yield* check.checked(() => checkOptions(options))
      const journal = journalPath === undefined ? undefined : yield* loadJournal(journalPath)
      if (host.isClosed()) return yield* queueClosed()

      const timers = makeTimers(yield* Effect.clockWith(Effect.succeed), yield* makeFork)
      const reportsProgress = options.onProgress !== undefined
      const run = makeRun({
        host,
        context,
        journal,
        timers,
        reportsProgress,
        total: source.total,
        send: senderOf(queue)
      })

      const begin = Effect.sync(() => {
        const reader = forkAs(context, Effect.andThen(Fx.yieldNow, readItems(source, run, journal, options, context)))
        const hasReadAll = () => Fx.poll(reader) !== undefined
        reader.addObserver(run.changes.notify)
        const handler = forkAs(context, handleTasks(run, journal, options, context, hasReadAll))
        const onQueueClose = Effect.suspend(() => stopGracefully(run, handler, host, Cause.fail(queueClosed())))
        handler.addObserver(run.changes.notify)
        host.running.add(onQueueClose)
        return { reader, handler, onQueueClose }
      })
      const { handler, reader } = yield* Effect.acquireRelease(begin, ({ handler, onQueueClose, reader }) =>
        Effect.gen(function* () {
          yield* stopGracefully(run, handler, host, Cause.empty)
          yield* Fiber.interrupt(reader)
          host.running.delete(onQueueClose)
          timers.close()
        })
      )

      yield* run.changes.until(() => run.stoppedBy() !== undefined || Fx.poll(handler) !== undefined)
      const cause = run.stoppedBy()
      if (cause !== undefined) return yield* Exit.failCause(cause)
      // The items that were read before the source or `request` failed have been handled by now.
      yield* Effect.flatten(Fiber.await(reader))
      return { ...run.counts }
    })
    return Effect.scoped(program)
  })

export const batch = <Item, A, E, R, Made, OnResponse, OnError, OnProgress, ES, RS>(
  queue: Service,
  items: BatchItems<Item, ES, RS>,
  options: BatchOptions<Item, A, E, R, Made, OnResponse, OnError, OnProgress>
) =>
  // The callbacks get only the items and the results of their own requests, and run with the caller's services.
  runBatch(queue, items, options as AnyOptions) as Batch<Made | OnResponse | OnError | OnProgress, ES, R | RS>
