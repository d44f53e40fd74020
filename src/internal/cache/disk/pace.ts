import { nextTurn } from "../../host/realTimers.js"

/** The most that inline operations take from one turn of the event loop. */
const BUDGET_MILLIS = 8

/** Above this average the disk is doing the work, and not the page cache. */
const SLOW_MILLIS = 0.5

/**
 * Decides which small file operations run on the spot. A trip to the thread pool costs several times a read from the
 * page cache, so they do for as long as they prove quick. A slow disk gets the pool.
 */
export const makePace = () => {
  let averageMillis = 0
  let slowUntil = 0
  let spentMillis = 0
  let turn: Promise<void> | undefined

  /** Undefined if now is not the time. */
  const tryNow = <A>(operation: () => A): A | undefined => {
    const startedAt = performance.now()
    if (startedAt < slowUntil || spentMillis > BUDGET_MILLIS) return undefined
    try {
      return operation()
    } finally {
      account(startedAt, performance.now() - startedAt)
    }
  }

  /** Waits for a turn with time to spare. Undefined if the disk is slow. */
  const trySoon = async <A>(operation: () => A): Promise<A | undefined> => {
    while (spentMillis > BUDGET_MILLIS) await turn
    return tryNow(operation)
  }

  const account = (startedAt: number, millis: number): void => {
    spentMillis += millis
    turn ??= nextTurn().then(() => {
      turn = undefined
      spentMillis = 0
    })
    averageMillis += (millis - averageMillis) / 16
    if (averageMillis < SLOW_MILLIS) return
    // Long enough that the probes of a disk which stays slow take a few percent of the time.
    slowUntil = startedAt + 30 * millis
    averageMillis = 0.9 * SLOW_MILLIS
  }

  return { tryNow, trySoon }
}

export type Pace = ReturnType<typeof makePace>
