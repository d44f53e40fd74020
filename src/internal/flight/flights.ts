/** Puts callers on flights. A flight starts when its first caller joins, and is given up when its last one leaves. */
import type { Caller } from "../caller/caller.js"
import type { UserCode } from "../caller/userCode.js"
import type { Fork } from "../concurrency/fork.js"
import type { Timers } from "../concurrency/timers.js"
import type { Dispatchers } from "../dispatch/networkDispatchers.js"
import * as Fx from "../effect/index.js"
import type { Telemetry } from "../telemetry/telemetry.js"
import { type Exchange, makeAttempts } from "./attempt.js"
import type { Failure } from "./failure.js"
import { abandon, addTotals, type Flight, type FlightResult } from "./flight.js"
import { makeRetry } from "./retry.js"

/** Gives what takes the caller off the flight again. */
export type Join = (flight: Flight, caller: Caller, onResult: (result: FlightResult) => void) => () => void

interface Parts {
  readonly dispatchers: Dispatchers
  readonly telemetry: Telemetry
  readonly timers: Timers
  readonly userCode: UserCode
  readonly fork: Fork
}

export const makeFlights = (parts: Parts, exchange: Exchange) => {
  const { dispatchers, fork, timers, userCode } = parts
  const attempts = makeAttempts(parts, exchange)
  const retry = makeRetry(attempts, userCode, timers)
  const retrying = new Set<Flight>()

  const startRetrying = (flight: Flight, failure: Failure): void => {
    retrying.add(flight)
    flight.retrying = fork(retry(flight, failure))
    flight.retrying.addObserver(() => retrying.delete(flight))
    // The policy has run already, and may have cancelled the request.
    if (flight.isOver) Fx.stop(flight.retrying)
  }

  const leave = (flight: Flight, caller: Caller): void => {
    if (!flight.callers.delete(caller)) return
    attempts.countNetworkTime(flight)
    addTotals(flight, caller)
    if (flight.callers.size > 0) return
    abandon(flight)
    if (flight.job !== undefined) dispatchers.withdraw(flight.job)
  }

  const heldForMillis = ({ heldUntil, isOver, key }: Flight): number | undefined => {
    if (isOver) return undefined
    const pauseMillis = heldUntil - timers.now()
    return dispatchers.heldForMillis(key) ?? (pauseMillis > 0 ? pauseMillis : undefined)
  }

  const join: Join = (flight, caller, onResult) => {
    const isFirst = flight.callers.size === 0
    flight.callers.set(caller, onResult)
    if (flight.attempts > 0) caller.sentAt ??= timers.now()
    if (caller.onEnded !== undefined) caller.heldForMillis = () => heldForMillis(flight)

    // A flight is as urgent as its most urgent caller.
    if (caller.rank < flight.rank) {
      flight.rank = caller.rank
      if (flight.job !== undefined) dispatchers.promote(flight.job, flight.rank)
    }

    if (isFirst) {
      attempts.start(flight, flight.hop.plan.rules.timeoutMillis, (failure) => startRetrying(flight, failure))
    }
    return () => leave(flight, caller)
  }

  /** When the queue closes, the flights that have failed once make no more attempts. */
  const stopRetrying = (): void => {
    attempts.stopRetrying()
    for (const flight of retrying) {
      // One that spends its pause in line has not begun its next attempt either.
      if (flight.job?.lane !== undefined && flight.lastFailure !== undefined) {
        dispatchers.withdraw(flight.job)
        flight.job = undefined
      }
      if (flight.job === undefined) attempts.giveUp(flight, flight.hop.plan.rules.timeoutMillis)
    }
  }

  return { join, stopRetrying }
}
