/** The state of one run of a batch: its tasks, from when they are read until their callbacks have run, and its ending. */
import * as Cause from "effect/Cause"
import type * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import * as Request from "../../Request.js"
import type { Response } from "../../Response.js"
import * as RetryPolicy from "../../RetryPolicy.js"
import type { CallerContext } from "../caller/context.js"
import { needingNothing } from "../caller/userCode.js"
import { Fifo } from "../collections/fifo.js"
import { makeCondition } from "../concurrency/condition.js"
import type { Timers } from "../concurrency/timers.js"
import type { SendWatcher } from "../description/sendWatcher.js"
import * as Fx from "../effect/index.js"
import { isWrite } from "../request/resend.js"
import type { BatchHost } from "./host.js"
import type { Journal } from "../journal/journal.js"
import { makeLines } from "./lines.js"
import { makeProgress } from "./progress.js"
import { makeReadAhead } from "./readAhead.js"
import { makeSenders } from "./senders.js"
import { type Ended, type Task, watchTask } from "./task.js"

/** While this many tasks wait for their callbacks, no more are started. That is how slow callbacks slow the batch. */
const MAX_UNHANDLED = 32

export interface Given {
  readonly host: BatchHost
  readonly send: (request: Request.Any) => Effect.Effect<Response<unknown>, unknown, unknown>
  readonly context: CallerContext
  readonly journal: Journal | undefined
  readonly timers: Timers
  readonly reportsProgress: boolean
  readonly total: number | undefined
}

const withBatchDefaults = (request: Request.Any, watcher: SendWatcher, host: BatchHost): Request.Any =>
  Request.withOptions(
    { ...request, watcher },
    {
      retry: request.retry === undefined && !host.namesPolicy ? RetryPolicy.patient : undefined,
      // The journal hears only of a task's own sends, so a write may not share another's.
      merge: isWrite(request, request.method) ? false : undefined
    }
  )

export const makeRun = ({ context, host, journal, reportsProgress, send, timers, total }: Given) => {
  const counts = { succeeded: 0, failed: 0, skipped: 0 }
  const readAhead = makeReadAhead(host.maxPending)
  const started = new Map<SendWatcher | undefined, Task>()
  const senders = makeSenders<Response<unknown>, unknown>(context)
  const unhandled = new Fifo<Ended>()
  /** Wakes the fiber that runs the callbacks. */
  const changes = makeCondition()
  let stoppedBy: Cause.Cause<unknown> | undefined

  const isStopping = () => stoppedBy !== undefined

  const heldInLanesMillis = () => host.heldForMillis(({ watcher }) => started.has(watcher))

  const heldForMillis = (): number | undefined => {
    const now = timers.now()
    const pauses = [...started.values()].map(({ heldUntil }) => heldUntil - now)
    const waits = [heldInLanesMillis() ?? 0, ...pauses].filter((millis) => millis > 0)
    return waits.length === 0 ? undefined : Math.min(...waits)
  }

  const progress = makeProgress({
    counts,
    total,
    timers,
    heldForMillis,
    isWanted: reportsProgress,
    onDue: changes.notify
  })

  /** Starts nothing more, and interrupts all but the writes that may be carried out. The first cause is kept. */
  const stop = (cause: Cause.Cause<unknown>): void => {
    if (stoppedBy !== undefined) return
    stoppedBy = cause
    for (const task of started.values()) {
      if (task.openWrites === 0) Fx.stop(task.fiber)
    }
    changes.notify()
  }

  const finish = (task: Task, exit: Exit.Exit<Response<unknown>, unknown>): void => {
    task.hasEnded = true
    task.fiber = undefined
    unhandled.add({ task, exit })
    changes.notify()
  }

  const watcherParts = {
    journal,
    isStopping,
    fail: (error: unknown) => stop(Cause.fail(error)),
    now: timers.now,
    onChange: () => {
      progress.noteChange()
      lines.startSoon()
    }
  }

  const start = (task: Task, onSentOrEnded: () => void): void => {
    const watcher = watchTask(task, watcherParts, onSentOrEnded)
    started.set(watcher, task)
    const sending = needingNothing(send(withBatchDefaults(task.request, watcher, host)))
    task.fiber = senders.run(sending, (exit) => {
      started.delete(watcher)
      onSentOrEnded()
      finish(task, exit)
    })
    progress.noteChange()
  }

  const lines = makeLines({
    start,
    mayStart: () => !isStopping() && unhandled.size < MAX_UNHANDLED,
    isAnyHeld: () => heldInLanesMillis() !== undefined
  })

  return {
    baseUrl: host.baseUrl(),
    counts,
    progress,
    readAhead,
    changes,
    stop,
    stoppedBy: () => stoppedBy,
    /** Takes a task that has been read. One that comes with an exit is not sent. */
    add: (task: Task, exit?: Exit.Exit<never, unknown>): void => {
      readAhead.add(task.request)
      if (exit === undefined) lines.add(host.lineOf(task.request), task)
      else finish(task, exit)
    },
    hasUnhandled: (): boolean => unhandled.size > 0,
    takeUnhandled: (): Ended | undefined => unhandled.take(),
    noteHandled: (task: Task): void => {
      readAhead.remove(task.request)
      progress.noteChange()
      lines.startSoon()
    },
    senders: senders.fibers,
    hasStarted: (): boolean => started.size > 0
  }
}

export type Run = ReturnType<typeof makeRun>
