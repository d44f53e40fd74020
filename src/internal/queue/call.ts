import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type * as Request from "../../Request.js"
import type { VolleyError } from "../../VolleyError.js"
import type { Answer, BodyReader } from "../answer.js"
import type { Message } from "../http/message.js"
import type { Hop } from "../request/hop.js"
import type { Timer } from "../runtime/timers.js"
import type { Trace } from "../telemetry/trace.js"

/** Wherever a call is waiting: for a token, for the cache, or on a flight. */
export interface Place {
  /** `keepRefreshing` leaves a refresh that the call set off to go on without it. */
  leave(call: Call, keepRefreshing: boolean): void
}

/** An answer, or undefined when a refresh brought nothing new. */
export type Outcome = Exit.Exit<Answer | undefined, VolleyError>

// Ranks order by priority first, and by arrival within one.
const RANKS_PER_PRIORITY = 2 ** 48

/** One caller's request, from admission to its ending. The queue posts outcomes, and the caller's fiber takes them. */
export class Call {
  readonly request: Request.Any
  readonly rank: number
  place: Place | undefined
  deadline: Timer | undefined
  trace: Trace | undefined
  /** The body that is still arriving for it. */
  body: BodyReader | undefined
  /** Why it was ended early, by a cancel or its deadline. */
  aborted: VolleyError | undefined
  /** The soft-expired response that it was given, while it waits for the refresh. */
  shown: Message | undefined
  /** The last answer that it was given. */
  answer: Answer | undefined
  /** The URLs that redirected it. */
  visited: ReadonlyArray<string> | undefined
  sentAt: number | undefined
  attempts = 0
  networkMillis = 0
  reauthenticated = false
  refetched = false
  /** Counted as work under way. */
  busy = true
  /** Its caller has had its ending. */
  closed = false
  private outcomes: Array<Outcome> = []
  private wake: ((outcome: Outcome) => void) | undefined
  private onAbort: ((failure: Exit.Exit<never, VolleyError>) => void) | undefined

  constructor(
    readonly id: number,
    public hop: Hop,
    readonly startedAt: number,
    /** After a soft-expired answer it wants the refreshed one too. */
    readonly follows: boolean
  ) {
    this.request = hop.plan.request
    this.rank = hop.plan.urgency * RANKS_PER_PRIORITY + id
  }

  /** What every error of this call starts from. */
  get facts(): { readonly request: Request.Any; readonly networkTime: Duration.Duration } {
    return { request: this.request, networkTime: Duration.millis(this.networkMillis) }
  }

  post(outcome: Outcome): void {
    const { wake } = this
    this.wake = undefined
    if (wake === undefined) this.outcomes.push(outcome)
    else wake(outcome)
  }

  /** The next outcome. An abort overtakes whatever has been posted. */
  take(): Effect.Effect<Answer | undefined, VolleyError> {
    return this.ready() ?? Effect.async((resume) => this.await(resume))
  }

  /** Calls back once `take` would not have to wait. */
  whenReady(callback: () => void): void {
    this.await((outcome) => {
      this.outcomes.unshift(outcome)
      callback()
    })
  }

  /** Stops waiting, and forgets what it has not taken. */
  leave(keepRefreshing: boolean): void {
    const { place } = this
    this.place = undefined
    this.outcomes = []
    place?.leave(this, keepRefreshing && this.shown !== undefined)
  }

  abort(error: VolleyError, keepRefreshing: boolean): void {
    this.aborted = error
    this.leave(keepRefreshing)
    this.body?.cancel(error)
    this.post(Exit.fail(error))
    this.onAbort?.(Exit.fail(error))
  }

  /** Runs a step of the caller's own, such as its parser, so that an abort ends that too. */
  unlessAborted<A, E, R>(effect: Effect.Effect<A, E, R>): Effect.Effect<A, E | VolleyError, R> {
    const aborted = Effect.async<never, VolleyError>((resume) => {
      if (this.aborted === undefined) this.onAbort = resume
      else resume(Exit.fail(this.aborted))
    })
    return Effect.raceFirst(Effect.interruptible(aborted), effect)
  }

  private ready(): Outcome | undefined {
    return this.aborted === undefined ? this.outcomes.shift() : Exit.fail(this.aborted)
  }

  private await(resume: (outcome: Outcome) => void): void {
    const outcome = this.ready()
    if (outcome === undefined) this.wake = resume
    else resume(outcome)
  }
}
