import type * as Effect from "effect/Effect"

/** Hears of a request's attempts at the wire, which a batch's journal must know of. */
export interface SendWatcher {
  /** The attempt waits for this. A write is a request that is not idempotent. */
  readonly beforeSend: (isWrite: boolean) => Effect.Effect<void>
  /** The write that was last announced never left, or the origin turned it down. */
  readonly onNotCarriedOut: () => void
  /** A rate limit makes the request pause before its next attempt. */
  readonly onHeld: (pauseMillis: number) => void
}
