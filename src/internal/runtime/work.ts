import type * as Effect from "effect/Effect"
import { Signal } from "./signal.js"

/** Counts what is under way: callers, flights and cache writes. */
export class Work {
  private count = 0
  private readonly signal = new Signal()

  /** Ends at the first moment when nothing is under way. */
  readonly awaitIdle: Effect.Effect<void> = this.signal.until(() => this.idle)

  get idle(): boolean {
    return this.count === 0
  }

  begin(): void {
    this.count++
  }

  end(): void {
    if (--this.count === 0) this.signal.notify()
  }
}
