/** One run of a request, as the stages see it: its place in line, who watches it, and how it is ended early. */
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type * as Request from "../../Request.js"
import type { VolleyError } from "../../VolleyError.js"
import type { Answer, BodyReader } from "../description/answer.js"
import * as Fx from "../effect/index.js"
import type { Timer } from "../concurrency/timers.js"
import type { Trace } from "../telemetry/trace.js"

/** What every error of a caller starts from. */
export interface Facts {
  readonly request: Request.Any
  readonly networkTime: Duration.Duration
}

export interface Caller {
  readonly id: number
  readonly request: Request.Any
  /** Lower goes first. */
  rank: number
  /** Its place among the queue's callers. */
  heapIndex: number
  readonly startedAt: number
  /** For the user's code that runs on a dispatcher, if there is any. */
  readonly runtime: Fx.Environment | undefined
  trace: Trace | undefined
  deadline: Timer | undefined
  /** Called when it is first sent, or ends without that. */
  onSentOrEnded: (() => void) | undefined

  // Added up as it leaves each flight.
  attempts: number
  networkMillis: number
  sentAt: number | undefined
  wasHeld: boolean
  /** The last one that reached it. */
  answer: Answer | undefined

  // Kept by the functions below.
  aborted: VolleyError | undefined
  waiting: { readonly leave: () => void; readonly resume: (failure: Exit.Exit<never, VolleyError>) => void } | undefined
  /** The body that is still arriving for it. */
  body: BodyReader | undefined
}

// Ranks order by urgency first, and by arrival within one.
const RANKS_PER_URGENCY = 2 ** 48

/** Of a request that another, which holds a dispatcher, is waiting for. It goes first, and in that one's place. */
export const NESTED = -1

/** Of a refresh, behind the four priorities. */
export const UNAWAITED = 4

export const makeCaller = (
  id: number,
  request: Request.Any,
  urgency: number,
  startedAt: number,
  runtime: Caller["runtime"]
): Caller => ({
  id,
  request,
  rank: urgency * RANKS_PER_URGENCY + id,
  heapIndex: -1,
  startedAt,
  runtime,
  trace: undefined,
  deadline: undefined,
  onSentOrEnded: undefined,
  attempts: 0,
  networkMillis: 0,
  sentAt: undefined,
  wasHeld: false,
  answer: undefined,
  aborted: undefined,
  waiting: undefined,
  body: undefined
})

export const factsOf = ({ networkMillis, request }: Pick<Caller, "networkMillis" | "request">): Facts => ({
  request,
  networkTime: Duration.millis(networkMillis)
})

/** An answer with what it has cost its caller so far. */
export const withTotals = (answer: Answer, { attempts, networkMillis }: Caller): Answer => ({
  message: answer.message,
  stream: answer.stream,
  wire: answer.wire,
  url: answer.url,
  key: answer.key,
  source: answer.source,
  ageMillis: answer.ageMillis,
  refreshes: answer.refreshes,
  decoded: answer.decoded,
  redirects: answer.redirects,
  attempts: attempts === 0 ? answer.attempts : attempts,
  networkMillis: attempts === 0 ? answer.networkMillis : networkMillis
})

const stopWaiting = (caller: Caller) => {
  const { waiting } = caller
  caller.waiting = undefined
  waiting?.leave()
  return waiting
}

/**
 * Every wait of a caller is this one, so that a cancel or a deadline ends it as an interruption would, and no fiber has
 * to be forked for that. `enter` gives what takes the caller out of line again.
 */
export const wait = <A, E = never>(
  caller: Caller,
  enter: (resume: (outcome: Effect.Effect<A, E>) => void) => () => void
): Effect.Effect<A, E | VolleyError> =>
  Fx.callback<A, E | VolleyError>((resume) => {
    if (caller.aborted !== undefined) return resume(Exit.fail(caller.aborted))
    let isOver = false
    const leave = enter((outcome) => {
      isOver = true
      caller.waiting = undefined
      resume(outcome)
    })
    if (isOver) return
    caller.waiting = { leave, resume }
    return () => void stopWaiting(caller)
  })

/** Runs an effect of the user's own, such as a parser, so that an abort ends that too. */
export const unlessAborted = <A, E, R>(
  caller: Caller,
  effect: Effect.Effect<A, E, R>
): Effect.Effect<A, E | VolleyError, R> =>
  Effect.raceFirst(Effect.interruptible(wait<never>(caller, () => () => {})), effect)

/** Fails its present wait, and every later one. */
export const abort = (caller: Caller, errorOf: (facts: Facts) => VolleyError): void => {
  const waiting = stopWaiting(caller)
  const error = (caller.aborted = errorOf(factsOf(caller)))
  caller.body?.cancel(error)
  waiting?.resume(Exit.fail(error))
}

/** For a caller that has something to show after all, though its deadline has passed. */
export const clearDeadlineError = (caller: Caller): void => {
  if (caller.aborted?._tag === "TimeoutError") caller.aborted = undefined
}
