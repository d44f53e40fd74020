/** Counts what is under way: callers, listeners, refreshes and cache writes. */
import { makeCondition } from "./condition.js"

export const makeWork = () => {
  const condition = makeCondition()
  let count = 0

  return {
    isIdle: (): boolean => count === 0,
    /** Ends at the first moment when nothing is under way. */
    awaitIdle: condition.until(() => count === 0),
    begin: (): void => {
      count++
    },
    end: (): void => {
      count--
      if (count === 0) condition.notify()
    }
  }
}

export type Work = ReturnType<typeof makeWork>
