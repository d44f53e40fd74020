/** A caller is one run of a request: its place in line, its context, and what it has cost so far. */
import * as Duration from "effect/Duration"
import type * as Exit from "effect/Exit"
import type * as Request from "../../Request.js"
import type { VolleyError } from "../../VolleyError.js"
import type { Timer } from "../concurrency/timers.js"
import type { Answer, BodyReader } from "../description/answer.js"
import type { Hop } from "../request/hop.js"
import type { Trace } from "../telemetry/trace.js"
import type { CallerContext } from "./context.js"
import type { Enclosing, LendableSlot } from "./nesting.js"

/** What every error of a caller starts from. */
export interface Facts {
  readonly request: Request.Any
  /** Lets the message name the whole URL. */
  readonly baseUrl: URL | undefined
  readonly networkTime: Duration.Duration
}

/** A wait that cancelling can end. */
export interface Waiting {
  /** Takes the caller out of whatever line it is in. */
  readonly leave: () => void
  readonly resume: (failure: Exit.Exit<never, VolleyError>) => void
}

export interface Caller {
  readonly id: number
  readonly request: Request.Any
  readonly baseUrl: URL | undefined
  readonly context: CallerContext
  /** The callbacks of this queue that wait for it. Empty unless it is a nested request. */
  readonly nestedIn: Enclosing
  readonly startedAt: number
  /** Lower goes first. */
  rank: number
  /** Its place among the queue's callers. */
  heapIndex: number
  trace: Trace | undefined
  deadline: Timer | undefined
  /** Called each time that it is sent, and when it has ended. */
  onSent: (() => void) | undefined
  onEnded: (() => void) | undefined
  /** For the request of an item: how much longer a rate limit or an outage keeps its flight waiting. */
  heldForMillis: (() => number | undefined) | undefined

  // These are added up as it leaves each flight.
  attempts: number
  networkMillis: number
  /** The sends that may have changed something at the origin. */
  openWrites: number
  sentAt: number | undefined
  wasHeld: boolean

  /** The last answer that reached it. */
  answer: Answer | undefined
  /** The hop that gave that answer. It differs from the first after a redirect. */
  lastHop: Hop | undefined
  /** The first hop of that answer's redirects that is being refreshed. */
  refreshedHop: Hop | undefined
  /** The body that is still arriving for it. */
  body: BodyReader | undefined
  /** The slot of its latest attempt, which a download keeps while its body arrives. */
  slot: LendableSlot | undefined

  // These belong to `cancel.ts`.
  aborted: VolleyError | undefined
  /** The error of a deadline that has passed, if a stale response is being served in its place. */
  missedDeadline: VolleyError | undefined
  waiting: Waiting | undefined
}

// Ranks order by urgency first, and by arrival within one.
const RANKS_PER_URGENCY = 2 ** 48

/** The urgency of a nested request, ahead of the four priorities. Its rank is negative. */
export const NESTED = -1

/** The urgency of a refresh that nobody waits for, behind the four priorities. */
export const UNAWAITED = 4

export const rankOf = (urgency: number, id: number): number => urgency * RANKS_PER_URGENCY + id

export const makeCaller = (
  given: Pick<Caller, "id" | "request" | "baseUrl" | "context" | "nestedIn" | "rank" | "startedAt">
): Caller => ({
  id: given.id,
  request: given.request,
  baseUrl: given.baseUrl,
  context: given.context,
  nestedIn: given.nestedIn,
  startedAt: given.startedAt,
  rank: given.rank,
  heapIndex: -1,
  trace: undefined,
  deadline: undefined,
  onSent: undefined,
  onEnded: undefined,
  heldForMillis: undefined,
  attempts: 0,
  networkMillis: 0,
  openWrites: 0,
  sentAt: undefined,
  wasHeld: false,
  answer: undefined,
  lastHop: undefined,
  refreshedHop: undefined,
  body: undefined,
  slot: undefined,
  aborted: undefined,
  missedDeadline: undefined,
  waiting: undefined
})

export const factsOf = (caller: Pick<Caller, "baseUrl" | "networkMillis" | "request">): Facts => ({
  request: caller.request,
  baseUrl: caller.baseUrl,
  networkTime: Duration.millis(caller.networkMillis)
})

/** An answer with the attempts and the time that it has cost its caller so far. */
export const withTotals = (answer: Answer, { attempts, networkMillis }: Caller): Answer =>
  attempts === 0 ? answer : { ...answer, attempts, networkMillis }
