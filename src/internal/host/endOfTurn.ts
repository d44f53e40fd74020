/**
 * Puts work off until the event loop has read every socket that is ready, and then does all of it in one go.
 *
 * Each later step then runs for many responses in a row, and a fiber that waits for any of them wakes once for all.
 * With 32 callers on Node 24, that makes `execute` a tenth faster, and `fetch` a third.
 */
import { nextTurn } from "./realTimers.js"

let due: Array<() => void> = []

const runDue = (): void => {
  const callbacks = due
  due = []
  for (const callback of callbacks) callback()
}

/** The callback must not throw, and runs with the AsyncLocalStorage stores of whoever asked first in this turn. */
export const atEndOfTurn = (callback: () => void): void => {
  if (due.length === 0) void nextTurn().then(runDue)
  due.push(callback)
}
