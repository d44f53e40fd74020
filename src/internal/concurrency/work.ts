import { makeCondition } from "./condition.js"

/** Counts what is under way: callers, listeners, refreshes and cache writes. */
export const makeWork = () => {
  const condition = makeCondition()
  let count = 0
  return {
    isIdle: (): boolean => count === 0,
    /** Ends at the first moment when nothing is under way. */
    awaitIdle: condition.until(() => count === 0),
    begin: (): void => void count++,
    end: (): void => void (--count === 0 && condition.notify())
  }
}

export type Work = ReturnType<typeof makeWork>
