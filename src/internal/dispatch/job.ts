import type * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import type { Wait } from "../cache/store.js"
import type { Ranked } from "../collections/heap.js"
import type { Answer } from "../description/answer.js"
import type { Hop } from "../request/hop.js"
import type { TransportError } from "../stack/exchange.js"
import type { Notice } from "../telemetry/events.js"

/** What a dispatcher lends to the job that it runs. */
export interface JobControls {
  /** Adds a finaliser. They run when the exchange is over, which for a streamed body is at its end. */
  readonly defer: (finalise: () => void) => void
  /** Interrupts the exchange, and ends it with this error. */
  readonly abort: (error: TransportError) => void
  /** Interrupts it before it is sent, and puts its job back in line. */
  readonly postpone: (wait: Wait) => void
}

export type Outcome = Exit.Exit<Answer, TransportError>

/** Whether a failure counts against the retry policy, or else how the request came to be refused for pace. */
export type Verdict = "counts" | "swept up" | "crowded" | "alone" | "singled out"

/** One use of the network. */
export interface Job extends Ranked {
  readonly hop: Hop
  /** It waits for the pace that has been learned. */
  isPaced: boolean
  /** When its request last failed, unless that was along with everything else. */
  readonly failedAt: number | undefined
  readonly run: (turn: JobControls) => Effect.Effect<Answer, TransportError>
  /** Called once, unless the job is withdrawn first. */
  readonly done: (outcome: Outcome, verdict: Verdict) => void
  /** Called instead if it has not been sent, since a probe has just ended in this way. */
  readonly spared: (probe: Outcome) => void
  readonly tell: (notice: Notice) => void
  /** Set by the dispatchers once it has been taken, if its response may be too old for a newcomer. */
  outdated: boolean
  /** Set by them when they take it. It interrupts the exchange, if that is still running. */
  stop: (() => void) | undefined
}
