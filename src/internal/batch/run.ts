/** The state of one run: its tasks, from when they are read until their callbacks have run, and its ending. */
import * as Cause from "effect/Cause"
import type * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type { CallerContext } from "../caller/context.js"
import { Fifo } from "../collections/fifo.js"
import { makeCondition } from "../concurrency/condition.js"
import type { Timers } from "../concurrency/timers.js"
import { type Journal, WHOLE_ITEM } from "../journal/journal.js"
import type { Item } from "../request/item.js"
import { closeBody, closeItem } from "./bodies.js"
import type { BatchHost } from "./host.js"
import type { Checked } from "./options.js"
import { makeProgress } from "./progress.js"
import { makeReadAhead } from "./readAhead.js"
import { makeSenders } from "./senders.js"
import { halt, type Overseer, Part, type Task } from "./task.js"

/** While this many tasks wait for their callbacks, no more are started. That is how slow callbacks slow the batch. */
const MAX_UNHANDLED = 32

/** So many tasks that a rate limit holds do not count among the started, so that others can go meanwhile. */
const MAX_HELD = 512

/** A task that waits for its callbacks. */
export interface Ended {
  readonly task: Task
  readonly exit: Exit.Exit<unknown, unknown>
  /** It went through the queue, and counts among the started until it is handled. */
  readonly wasStarted: boolean
}

export interface Given {
  readonly host: BatchHost
  readonly options: Checked
  readonly context: CallerContext
  readonly outer: Item | undefined
  readonly fiberId: number
  readonly journal: Journal | undefined
  readonly timers: Timers
  readonly total: number | undefined
  /** The most tasks at once. Undefined if the waiting room decides. */
  readonly concurrency: number | undefined
  readonly perform: (whole: Part) => Effect.Effect<unknown, unknown>
}

const leastHeldForMillis = (tasks: ReadonlySet<Task>): number | undefined => {
  const waits = [...tasks].flatMap(({ requests }) => requests.flatMap(({ request }) => request.heldForMillis() ?? []))
  return waits.length === 0 ? undefined : waits.reduce((a, b) => Math.min(a, b))
}

export const makeRun = (given: Given) => {
  const { concurrency, context, host, journal, options, perform, timers } = given
  const counts = { succeeded: 0, failed: 0, skipped: 0 }
  const senders = makeSenders<unknown, unknown>(context)
  /** Those that are queued or running. */
  const tasks = new Set<Task>()
  const unhandled = new Fifo<Ended>()
  /** Wakes the fibers that read the items and run the callbacks. */
  const changes = makeCondition()
  let started = 0
  let handled = 0
  let foundDone = 0
  let stoppedBy: Cause.Cause<unknown> | undefined
  let hasLostJournal = false

  const isStopping = () => stoppedBy !== undefined

  const hasRoom = (): boolean => {
    if (isStopping() || unhandled.size >= MAX_UNHANDLED) return false
    if (!host.share.hasRoomFor(started)) return false
    const most = concurrency ?? host.maxStarted
    return started < most || started - Math.min(seats?.heldCount() ?? 0, MAX_HELD) < most
  }

  const party = { hasRoom, hasRoomOutOfTurn: host.share.hasReserve, onHeld: () => queueMicrotask(changes.notify) }
  const seats = concurrency === undefined ? host.room?.seat(party) : undefined

  const readAhead = makeReadAhead({
    timers,
    isShared: journal?.isShared === true,
    isAnyHeld: () => seats !== undefined && seats.heldCount() > 0,
    areCallbacksBehind: () => unhandled.size > 0,
    onRoom: changes.notify
  })

  const progress = makeProgress({
    counts,
    total: given.total,
    timers,
    heldForMillis: () => leastHeldForMillis(tasks),
    isWanted: options.onProgress !== undefined,
    onDue: changes.notify
  })

  const remember = (task: Task): void => {
    readAhead.add(task)
    task.doneBefore = foundDone
  }

  /** Lets go of all that a task holds. */
  const forget = (task: Task): void => {
    readAhead.remove(task)
    if (task.request !== undefined) closeBody(task.request)
  }

  const dropQueued = (task: Task): void => {
    tasks.delete(task)
    if (task.guest !== undefined) seats?.leave(task.guest)
    if (task.id !== undefined) journal?.release(task.id, false)
    forget(task)
  }

  /** Starts nothing more, and halts all but the tasks whose writes may be carried out. The first cause is kept. */
  const stop = (cause: Cause.Cause<unknown>): void => {
    if (isStopping()) return
    stoppedBy = cause
    for (const task of tasks) {
      if (task.state === "queued") dropQueued(task)
      else if (task.openParts === 0) halt(task)
    }
    changes.notify()
  }

  const overseer: Overseer = {
    journal,
    outer: given.outer,
    fiberId: given.fiberId,
    isStopping,
    hasLostJournal: () => hasLostJournal,
    onJournalError: (error) => {
      hasLostJournal = true
      stop(Cause.fail(error))
    },
    onChange: (task, change) => {
      if (change === "sent" && task.guest !== undefined) seats?.onSent(task.guest)
      if (change === "held") progress.noteChange()
    }
  }

  const end = (task: Task, exit: Exit.Exit<unknown, unknown>, wasStarted: boolean): void => {
    if (task.state === "queued" || task.state === "running") task.state = Exit.isSuccess(exit) ? "succeeded" : "failed"
    task.fiber = undefined
    tasks.delete(task)
    unhandled.add({ task, exit, wasStarted })
    if (task.guest !== undefined) seats?.leave(task.guest)
    changes.notify()
  }

  const start = (task: Task): void => {
    started++
    host.share.count(1)
    readAhead.countQueued(-1)
    task.state = "running"
    task.fiber = senders.run(perform(new Part(task, overseer, WHOLE_ITEM)), (exit) => end(task, exit, true))
    progress.noteChange()
  }

  /** Takes a task that has been read. Without a waiting room it starts at once, so the reader must have waited for room. */
  const add = (task: Task): void => {
    remember(task)
    if (isStopping()) return dropQueued(task)
    readAhead.countQueued(1)
    tasks.add(task)
    const place = task.request && seats && host.room?.placeOf(task.request)
    if (place === undefined) return start(task)
    task.guest = {
      key: place.key,
      urgency: place.urgency,
      resource: undefined,
      start: () => start(task),
      line: undefined
    }
    seats?.enter(task.guest)
  }

  /** Takes a task that fails without being started. */
  const reject = (task: Task, error: unknown): void => {
    remember(task)
    end(task, Exit.fail(error), false)
  }

  const noteHandled = ({ task, wasStarted }: Ended): void => {
    if (wasStarted) {
      started--
      host.share.count(-1)
    }
    handled++
    forget(task)
    progress.noteChange()
    seats?.wake()
    changes.notify()
  }

  /** "failed" is for an item that a run beside this one has failed. */
  const skip = (item: unknown, as: "done" | "failed"): void => {
    // What the runs beside this one get done must not hide that all of its own items fail.
    const mayBeFromBefore = journal?.isShared !== true || foundDone < journal.doneAtStart
    if (as === "done" && mayBeFromBefore) foundDone++
    closeItem(item)
    counts.skipped++
    progress.noteChange()
  }

  return {
    baseUrl: host.baseUrl(),
    options,
    context,
    journal,
    timers,
    overseer,
    counts,
    progress,
    readAhead,
    changes,
    unhandled,
    /** The items that another run holds, or has taken over. The reader comes back to them. */
    taken: new Array<Pick<Task, "id" | "item">>(),
    stop,
    stoppedBy: () => stoppedBy,
    add,
    reject,
    skip,
    noteHandled,
    handledCount: (): number => handled,
    /** How many more tasks could start now. Undefined if the waiting room decides. */
    freePlaces: (): number | undefined => concurrency && concurrency - started,
    mustWaitToRead: (): boolean => (seats === undefined ? !hasRoom() : readAhead.isFull()),
    mayReadAgain: (): boolean => (seats === undefined ? hasRoom() : readAhead.hasRoomAgain()),
    haltAll: (): void => tasks.forEach((task) => halt(task)),
    senders: senders.fibers,
    hasTasks: (): boolean => tasks.size > 0
  }
}

export type Run = ReturnType<typeof makeRun>
