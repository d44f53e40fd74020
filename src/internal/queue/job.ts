import type * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import type { Ranked } from "../collections/heap.js"
import type { Answer } from "../description/answer.js"
import type { Hop } from "../request/hop.js"
import type { TransportError } from "../stack/exchange.js"

/** What a dispatcher lends to the job that it runs. */
export interface Turn {
  /** Adds a finaliser. They run when the exchange is over, which for a streamed body is at its end. */
  readonly defer: (finalise: () => void) => void
  /** Interrupts the exchange, and ends it with this error. */
  readonly abort: (error: TransportError) => void
}

export type Outcome = Exit.Exit<Answer, TransportError>

/** One use of the network. */
export interface Job extends Ranked {
  readonly hop: Hop
  readonly run: (turn: Turn) => Effect.Effect<Answer, TransportError>
  /** Called once, unless the job is withdrawn first. */
  readonly done: (outcome: Outcome) => void
  /** Set by the dispatchers once it has been taken, if its response may be too old for a newcomer. */
  outdated: boolean
}
