import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type { VolleyError } from "../../VolleyError.js"
import type { Answer } from "../description/answer.js"
import { MAX_SILENCE_MILLIS, mayJoin } from "../http/sharing.js"
import { type Caller, wait } from "../caller/caller.js"
import type { Flight, Launch } from "../flight/flight.js"
import type { Unshareable } from "./state/unshareable.js"
import { type Hop, mergeKeyOf } from "../request/hop.js"
import type { Timer, Timers } from "../concurrency/timers.js"
import * as metrics from "../telemetry/metrics.js"
import type { Telemetry } from "../telemetry/telemetry.js"
import type { Send } from "./stage.js"

type Resume = (outcome: Effect.Effect<Answer | undefined, VolleyError>) => void

const noop = () => {}

/** Puts a caller on the flight that asks the same thing, if it may have that one's response, or else on a new one. */
export const merged =
  (unshareable: Unshareable, telemetry: Telemetry, timers: Timers) =>
  (launch: Launch): Send => {
    const flights = new Map<string, Flight>()

    /** With no timeout a flight may never end, so one who came late does not sit out its silence. */
    const joinLate = (flight: Flight, hop: Hop, caller: Caller, resume: Resume) => {
      let timer: Timer | undefined
      const watch = () => {
        const dueAt = (flight.departure()?.lastActivityAt ?? Infinity) + MAX_SILENCE_MILLIS
        if (dueAt > timers.now()) return void (timer = timers.at(dueAt, watch))
        leave()
        resume(Effect.suspend(() => send(hop, caller)))
      }
      const leave = flight.join(caller, (landing) => (timers.cancel(timer), resume(landing)))
      watch()
      return () => (timers.cancel(timer), leave())
    }

    const join = (hop: Hop, caller: Caller, resume: Resume) => {
      const key = mergeKeyOf(hop)
      const found = flights.get(key)
      const departure = found?.departure()
      if (found === undefined || (departure !== undefined && !mayJoin(hop, departure, timers.now()))) {
        const flight = launch(hop, () => flights.get(key) === flight && flights.delete(key))
        flights.set(key, flight)
        return flight.join(caller, resume)
      }
      metrics.countMerge()
      telemetry.mark(caller, { _tag: "Merged" })
      const isEndless = departure !== undefined && hop.plan.rules.timeoutMillis === Infinity
      return isEndless ? joinLate(found, hop, caller, resume) : found.join(caller, resume)
    }

    const send = (hop: Hop, caller: Caller, merges = hop.merges): Effect.Effect<Answer, VolleyError> => {
      const isAlone = !merges || unshareable.kindOf(hop) !== undefined
      const landing = wait<Answer | undefined, VolleyError>(caller, (resume) =>
        isAlone ? launch(hop, noop).join(caller, resume) : join(hop, caller, resume)
      )
      return Effect.flatMap(landing, (answer) => {
        if (answer === undefined) return send(hop, caller, false)
        if (answer.wire !== undefined && (hop.merges || hop.usesCache)) unshareable.learn(hop, answer.wire)
        return Exit.succeed(answer)
      })
    }

    return (hop, caller) => send(hop, caller)
  }
