/** A flight is the attempts at one hop, made for all the callers who wait for it. */
import * as Cause from "effect/Cause"
import * as Exit from "effect/Exit"
import type { VolleyError } from "../../VolleyError.js"
import { type Caller, factsOf, withTotals } from "../caller/caller.js"
import { transportError } from "../caller/errors.js"
import type { Answer } from "../description/answer.js"
import type { Job, Outcome } from "../dispatch/job.js"
import * as Fx from "../effect/index.js"
import { type InFlight, isShareable } from "../http/sharing.js"
import type { Setbacks } from "../rateLimit/blame.js"
import { type Key, keyOf } from "../rateLimit/key.js"
import type { Hop } from "../request/hop.js"
import type { Fate } from "../request/resend.js"
import { TransportError } from "../stack/exchange.js"
import { isBounded, relay } from "./relay.js"

/** It succeeds with undefined for a caller who may not share the response, and has to ask for itself. */
export type FlightResult = Exit.Exit<Answer | undefined, VolleyError>

export interface Send {
  readonly method: string
  fate: Fate
}

export const noSends: ReadonlyArray<Send> = []

export interface Flight {
  readonly hop: Hop
  readonly key: Key
  /** In the order in which they joined, each with the function that takes its result. */
  readonly callers: Map<Caller, (result: FlightResult) => void>
  /** Called once, before any caller has its result. */
  readonly onEnd: () => void
  /** That of its most urgent caller. */
  rank: number
  attempts: number
  /** The time on the wire of the attempts that have ended. */
  networkMillis: number
  /** The present attempt. Undefined during a pause. */
  job: Job | undefined
  /** When the present attempt was sent. */
  sentAt: number | undefined
  /** When the present attempt began, or last moved any bytes. */
  lastActivityAt: number | undefined
  /** The outcome of the last attempt that failed. */
  lastFailure: Outcome | undefined
  setbacks: Setbacks | undefined
  /** How often it has been sent and may have changed something. */
  openWrites: number
  /** Those of the present attempt, unless it is a read. Only `intercept` makes more than one. */
  sends: ReadonlyArray<Send>
  /** The elapsed time until which the origin has made it pause. */
  heldUntil: number
  /** The fiber of the retry loop, once the first attempt has failed. */
  retrying: Fx.Fiber<void> | undefined
  isOver: boolean
}

export const makeFlight = (hop: Hop, onEnd: () => void): Flight => ({
  hop,
  key: keyOf(hop),
  callers: new Map(),
  onEnd,
  rank: Infinity,
  attempts: 0,
  networkMillis: 0,
  job: undefined,
  sentAt: undefined,
  lastActivityAt: undefined,
  lastFailure: undefined,
  setbacks: undefined,
  openWrites: 0,
  sends: noSends,
  heldUntil: 0,
  retrying: undefined,
  isOver: false
})

/** The caller who has waited longest. User code that runs for the flight runs in this one's context. */
export const firstCallerOf = (flight: Flight): Caller | undefined => flight.callers.keys().next().value

/** The elapsed time after which none of its callers waits for it. */
export const deadlineOf = (flight: Flight): number => {
  let latest = 0
  for (const { deadline } of flight.callers.keys()) latest = Math.max(latest, deadline?.rank ?? Infinity)
  return latest
}

/** Undefined while the flight is queued or pausing. */
export const inFlightOf = ({ job, lastActivityAt }: Flight): InFlight | undefined =>
  job === undefined || lastActivityAt === undefined ? undefined : { outdated: job.outdated, lastActivityAt }

/** Adds what a flight has cost so far to a caller who is leaving it. */
export const addTotals = (flight: Flight, caller: Caller): void => {
  // The first attempt at the target of a redirect is no resend.
  const isAfterRedirect = caller.attempts > 0 && flight.attempts > 0
  caller.attempts += isAfterRedirect ? flight.attempts - 1 : flight.attempts
  caller.networkMillis += flight.networkMillis
  caller.openWrites += flight.openWrites
}

const failureFor = (caller: Caller, cause: Cause.Cause<TransportError>): FlightResult => {
  const error = Cause.squash(cause)
  return error instanceof TransportError ? Exit.fail(transportError(error, factsOf(caller))) : Exit.die(error)
}

const mayShare = ({ stream, wire }: Answer, { plan }: Hop): boolean =>
  wire === undefined || (isShareable(wire) && (stream === undefined || isBounded(wire, plan.maxBodyBytes)))

/** What an outcome is to each of the callers. The first gets the answer, and the others too if it can be shared. */
const resultsFor = (callers: ReadonlyArray<Caller>, hop: Hop, outcome: Outcome): Array<FlightResult> => {
  if (Exit.isFailure(outcome)) return callers.map((caller) => failureFor(caller, outcome.cause))

  const answer = outcome.value
  const openBody = answer.stream && relay(answer.stream, hop.plan.maxBodyBytes)
  return callers.map((caller, index) => {
    if (index > 0 && !mayShare(answer, hop)) return Exit.succeed(undefined)
    caller.body = openBody?.((error) => transportError(error, factsOf(caller)))
    const own = caller.body === undefined ? answer : { ...answer, stream: caller.body }
    return Exit.succeed(withTotals(own, caller))
  })
}

/** Ends a flight that needs no result, since all its callers have left. */
export const abandon = (flight: Flight): void => {
  flight.isOver = true
  Fx.stop(flight.retrying)
  flight.onEnd()
}

/** Ends a flight, and gives each of its callers a result. */
export const complete = (flight: Flight, outcome: Outcome): void => {
  if (flight.isOver) return
  abandon(flight)

  const callers = [...flight.callers.keys()]
  const receivers = [...flight.callers.values()]
  flight.callers.clear()
  for (const caller of callers) addTotals(flight, caller)
  resultsFor(callers, flight.hop, outcome).forEach((result, index) => receivers[index]?.(result))
}
