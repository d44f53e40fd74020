import { makeSignal } from "./condition.js"

/** Counts what is under way: callers, listeners, refreshes and cache writes. */
export const makeWork = () => {
  const signal = makeSignal()
  let count = 0
  return {
    isIdle: (): boolean => count === 0,
    /** Ends at the first moment when nothing is under way. */
    awaitIdle: signal.until(() => count === 0),
    begin: (): void => void count++,
    end: (): void => void (--count === 0 && signal.notify())
  }
}

export type Work = ReturnType<typeof makeWork>
