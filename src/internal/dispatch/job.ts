/** A job is one attempt as the dispatchers see it: something to rank, to run, and to report on. */
import type * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import type { Wait } from "../cache/store.js"
import type { LendableSlot } from "../caller/nesting.js"
import type { Ranked } from "../collections/heap.js"
import type { Answer } from "../description/answer.js"
import type { Refusals, Verdict } from "../rateLimit/blame.js"
import type { Route } from "../rateLimit/route.js"
import type { Hop } from "../request/hop.js"
import type { TransportError } from "../stack/exchange.js"
import type { Notice } from "../telemetry/events.js"
import type { Identity } from "../rateLimit/identities.js"
import type { Lane } from "./lanes.js"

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

export interface JobResult {
  readonly outcome: Outcome
  readonly verdict: Verdict
  /** The job was not sent, because a probe to its origin has just failed. The outcome is the probe's. */
  readonly skippedByProbe: boolean
  /** The job was not sent, because the origin holds it until then. The outcome is the origin's last refusal. */
  readonly heldUntil?: number
}

export interface Job extends Ranked {
  readonly hop: Hop
  /** It waits for the rate limit that has been learned. */
  isPaced: boolean
  /** Its request has not been in line before. */
  isNewRequest: boolean
  readonly refusals: Refusals | undefined
  /** The elapsed time after which no caller waits for it. */
  readonly deadline: () => number
  readonly run: (controls: JobControls) => Effect.Effect<Answer, TransportError>
  /** Called once, unless the job is withdrawn first. */
  readonly done: (result: JobResult) => void
  readonly notify: (notice: Notice) => void
  /** These are set by the scheduler. The route is worked out only once something is limited. */
  identity: Identity
  route: Route | undefined
  lane: Lane<Job> | undefined
  /** Set by the dispatchers while it runs, if its response may be too old for a caller who comes now. */
  outdated: boolean
  /** Set by the dispatchers when it leaves its lane. It interrupts the exchange, if that is still running. */
  stop: (() => void) | undefined
}
