/** Timers for sockets and files, which move in real time even while a user's test has fake timers on. */
import * as timers from "node:timers"
import { scheduler } from "node:timers/promises"

export { performance } from "node:perf_hooks"

// Copied now, since fake timers replace the members of `node:timers` as well as the globals.
export const { clearInterval, clearTimeout, setInterval, setTimeout } = timers

/**
 * Resolves once the event loop has read the I/O that is waiting, as `setImmediate` does. No fake timer replaces it,
 * not even one that was installed before this module was loaded.
 */
export const nextTurn = (): Promise<void> => scheduler.yield()

/** Calls back in the next turn of the event loop. */
export const onNextTurn = (callback: () => void): void => {
  void nextTurn().then(callback)
}
