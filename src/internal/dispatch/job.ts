/** A job is one attempt as the dispatchers see it: something to rank, to run, and to report on. */
import type * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import type { Wait } from "../cache/store.js"
import type { LendableSlot } from "../caller/nesting.js"
import type { Answer } from "../description/answer.js"
import type { Setbacks, Verdict } from "../rateLimit/blame.js"
import type { Key } from "../rateLimit/key.js"
import type { Hop } from "../request/hop.js"
import type { TransportError } from "../stack/exchange.js"
import type { Notice } from "../telemetry/events.js"
import type { InLane } from "./lanes.js"

/** What a dispatcher gives to the job that it runs. */
export interface JobControls {
  readonly slot: LendableSlot
  /** Names the rate limit that the job counts against, among those of its origin. */
  readonly rateLimitKey: string
  /** Adds a finaliser. They run when the exchange is over, which for a streamed body is at its end. */
  readonly defer: (finaliser: () => void) => void
  /** Interrupts the exchange, and ends it with this error. */
  readonly abort: (error: TransportError) => void
  /** Interrupts it before it is sent, and puts its job back in line. */
  readonly postpone: (wait: Wait) => void
}

export type Outcome = Exit.Exit<Answer, TransportError>

/** A refusal or a failure that some job has met. */
export interface Setback {
  readonly outcome: Outcome
  readonly key: Key
  readonly at: number
  /** A write that meets the same is in doubt. */
  readonly leavesDoubt: boolean
}

/** Why the gate has ended a job without sending it. */
export type Unsent =
  /** The probe ahead of it has failed, which costs it a retry. `isHeld` says that the origin has named a wait. */
  | { readonly _tag: "Skipped"; readonly setback: Setback; readonly isHeld: boolean }
  /** The origin holds it for longer than it would wait. */
  | { readonly _tag: "Held"; readonly setback: Setback; readonly until: number }
  /** The origin has taken nothing for as long as it would wait. */
  | { readonly _tag: "GivenUp"; readonly setback: Setback; readonly waitedMillis: number }

export interface Job extends InLane<Job> {
  readonly hop: Hop
  readonly key: Key
  /** It waits for the rate limit that has been learned. */
  isPaced: boolean
  /** Its request has not been in line before. */
  isNewRequest: boolean
  readonly setbacks: Setbacks | undefined
  /** The elapsed times at which its request was made, and after which no caller waits for it. */
  readonly startedAt: number
  readonly deadline: () => number
  readonly run: (controls: JobControls) => Effect.Effect<Answer, TransportError>
  /** One of these two is called, once, unless the job is withdrawn first. */
  readonly onOutcome: (outcome: Outcome, verdict: Verdict) => void
  readonly onUnsent: (unsent: Unsent) => void
  /** `detail` is for the log. */
  readonly notify: (notice: Notice, detail?: string) => void
  /** Set by the dispatchers while it runs, if its response may be too old for a caller who comes now. */
  outdated: boolean
  /** Set by the dispatchers when it leaves its lane. It interrupts the exchange, if that is still running. */
  stop: (() => void) | undefined
}
