/**
 * Decides when a batch's tasks go into the queue.
 *
 * Thousands of tasks are read ahead, so that one origin or route that is held does not idle the others. Only the first
 * few of each line need to be in the queue for that. The rest wait here, where they take little memory, their deadlines
 * do not run, and other callers need not wait behind them.
 */
import { Fifo } from "../collections/fifo.js"
import type { Task } from "./task.js"

/**
 * The most tasks that are in the queue and have not been sent yet, for one line and for all. The second does not apply
 * during a hold, since paths with names in them make so many lines that those which are held could use it all up.
 */
const MAX_UNSENT_IN_LINE = 32
const MAX_UNSENT = 1024

interface Line {
  readonly name: string
  readonly waiting: Fifo<Task>
  unsent: number
}

interface Given {
  /** It must call `onSentOrEnded` when the task is sent, or ends without that. Only the first call counts. */
  readonly start: (task: Task, onSentOrEnded: () => void) => void
  readonly mayStart: () => boolean
  /** Whether a rate limit holds some of the tasks that have been started. */
  readonly isAnyHeld: () => boolean
}

export const makeLines = ({ isAnyHeld, mayStart, start }: Given) => {
  const lines = new Map<string, Line>()
  /** Those that have a task waiting and room for it, in the order of their turns. */
  const ready = new Set<Line>()
  let unsent = 0
  let isStartDue = false

  const update = (line: Line): void => {
    if (line.waiting.size > 0 && line.unsent < MAX_UNSENT_IN_LINE) ready.add(line)
    if (line.waiting.size === 0 && line.unsent === 0) lines.delete(line.name)
  }

  const startFirstOf = (line: Line): void => {
    const task = line.waiting.take()
    if (task === undefined) return
    let isCounted = true
    line.unsent++
    unsent++
    update(line)
    start(task, () => {
      if (!isCounted) return
      isCounted = false
      line.unsent--
      unsent--
      update(line)
      startSoon()
    })
  }

  const startReady = (): void => {
    isStartDue = false
    for (const line of ready) {
      if (!mayStart() || (unsent >= MAX_UNSENT && !isAnyHeld())) return
      ready.delete(line)
      startFirstOf(line)
    }
  }

  /** A moment later, so that no request starts inside a dispatcher's call. */
  const startSoon = (): void => {
    if (isStartDue || ready.size === 0) return
    isStartDue = true
    void Promise.resolve().then(startReady)
  }

  const add = (name: string, task: Task): void => {
    const line = lines.get(name) ?? { name, waiting: new Fifo(), unsent: 0 }
    lines.set(name, line)
    line.waiting.add(task)
    update(line)
    startSoon()
  }

  return { add, startSoon }
}
