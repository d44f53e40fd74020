import { setImmediate as nextTurn } from "node:timers/promises"

/** The most that inline operations take from one turn of the event loop. */
const BUDGET_MILLIS = 8

/** Above this average the disk is doing the work, and not the page cache. */
const SLOW_MILLIS = 0.5

/**
 * Decides which small file operations run on the spot. A trip to the thread pool costs several times a read from the
 * page cache, so they do for as long as they prove quick. A slow disk gets the pool.
 */
export class Pace {
  private averageMillis = 0
  private slowUntil = 0
  private spentMillis = 0
  private turn: Promise<void> | undefined

  /** Undefined if now is not the time. */
  tryNow<A>(operation: () => A): A | undefined {
    const startedAt = performance.now()
    if (startedAt < this.slowUntil || this.spentMillis > BUDGET_MILLIS) return undefined
    try {
      return operation()
    } finally {
      this.account(startedAt, performance.now() - startedAt)
    }
  }

  /** Waits for a turn with time to spare. Undefined if the disk is slow. */
  async trySoon<A>(operation: () => A): Promise<A | undefined> {
    while (this.spentMillis > BUDGET_MILLIS) await this.turn
    return this.tryNow(operation)
  }

  private account(startedAt: number, millis: number): void {
    this.spentMillis += millis
    this.turn ??= nextTurn().then(() => {
      this.turn = undefined
      this.spentMillis = 0
    })
    this.averageMillis += (millis - this.averageMillis) / 16
    if (this.averageMillis < SLOW_MILLIS) return
    // Long enough that the probes of a disk which stays slow take a few percent of the time.
    this.slowUntil = startedAt + 30 * millis
    this.averageMillis = 0.9 * SLOW_MILLIS
  }
}
