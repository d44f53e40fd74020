import * as Effect from "effect/Effect"

/** Counts what is under way: callers, flights and cache writes. */
export class Work {
  private count = 0
  private readonly waiters = new Set<() => void>()

  /** Ends at the first moment when nothing is under way. */
  readonly awaitIdle: Effect.Effect<void> = Effect.async((resume) => {
    if (this.count === 0) return resume(Effect.void)
    const wake = () => resume(Effect.void)
    this.waiters.add(wake)
    return Effect.sync(() => this.waiters.delete(wake))
  })

  get idle(): boolean {
    return this.count === 0
  }

  begin(): void {
    this.count++
  }

  end(): void {
    if (--this.count > 0 || this.waiters.size === 0) return
    for (const wake of this.waiters) wake()
    this.waiters.clear()
  }
}
