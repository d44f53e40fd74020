import * as Effect from "effect/Effect"

/** Lets fibers wait for a condition on plain state. */
export class Signal {
  private readonly checks = new Set<() => void>()

  /** To be called after each change of the state. */
  notify(): void {
    for (const check of this.checks) check()
  }

  until(holds: () => boolean): Effect.Effect<void> {
    return Effect.async((resume) => {
      const check = () => {
        if (holds() && this.checks.delete(check)) resume(Effect.void)
      }
      this.checks.add(check)
      check()
      return Effect.sync(() => this.checks.delete(check))
    })
  }
}
