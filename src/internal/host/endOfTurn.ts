/**
 * Puts work off until the event loop has read every socket that is ready, and then does all of it in one go.
 *
 * A step that runs for many responses in a row finds its code in the processor's caches.
 */
import { nextTurn } from "./realTimers.js"

let due: Array<() => void> = []

const runDue = (): void => {
  const callbacks = due
  due = []
  for (const callback of callbacks) callback()
}

/** The callback must not throw. */
export const atEndOfTurn = (callback: () => void): void => {
  if (due.length === 0) void nextTurn().then(runDue)
  due.push(callback)
}
