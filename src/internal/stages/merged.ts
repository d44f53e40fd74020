/** Puts a caller on the flight that asks the same thing, if it may have that one's response, or else on a new one. */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type { VolleyError } from "../../VolleyError.js"
import type { Caller } from "../caller/caller.js"
import { wait } from "../caller/cancel.js"
import type { Timer, Timers } from "../concurrency/timers.js"
import type { Answer } from "../description/answer.js"
import { type Flight, inFlightOf, makeFlight } from "../flight/flight.js"
import type { Join } from "../flight/flights.js"
import { MAX_SILENCE_MILLIS, mayJoin } from "../http/sharing.js"
import { type Hop, mergeKeyOf } from "../request/hop.js"
import type { Telemetry } from "../telemetry/telemetry.js"
import type { Send } from "./stage.js"
import type { Unshareable } from "./state/unshareable.js"

type Resume = (outcome: Effect.Effect<Answer | undefined, VolleyError>) => void

const noop = () => {}

/** A nested request must not join the flight that waits for it, so it merges only with those nested as deeply. */
const keyOf = (hop: Hop, { nestedIn }: Caller): string => {
  const depth = nestedIn.filter((callback) => callback.blocksFlight).length
  return depth === 0 ? mergeKeyOf(hop) : `${depth} ${mergeKeyOf(hop)}`
}

export const merged =
  (unshareable: Unshareable, telemetry: Telemetry, timers: Timers) =>
  (join: Join): Send => {
    const flights = new Map<string, Flight>()

    /** With no timeout a flight may never end, so a caller who came late does not sit out its silence. */
    const joinUntilSilent = (flight: Flight, hop: Hop, caller: Caller, resume: Resume) => {
      let timer: Timer | undefined
      const leave = join(flight, caller, (result) => {
        timers.cancel(timer)
        resume(result)
      })
      const checkSilence = () => {
        const silentAt = (inFlightOf(flight)?.lastActivityAt ?? Infinity) + MAX_SILENCE_MILLIS
        if (silentAt > timers.now()) {
          timer = timers.at(silentAt, checkSilence)
          return
        }
        leave()
        resume(Effect.suspend(() => send(hop, caller, hop.merges)))
      }
      checkSilence()
      return () => {
        timers.cancel(timer)
        leave()
      }
    }

    const startFlight = (key: string, hop: Hop): Flight => {
      const flight = makeFlight(hop, () => {
        if (flights.get(key) === flight) flights.delete(key)
      })
      flights.set(key, flight)
      return flight
    }

    const joinOrStart = (hop: Hop, caller: Caller, resume: Resume) => {
      const key = keyOf(hop, caller)
      const flight = flights.get(key)
      const inFlight = flight && inFlightOf(flight)
      if (flight === undefined || (inFlight !== undefined && !mayJoin(hop, inFlight, timers.now()))) {
        return join(startFlight(key, hop), caller, resume)
      }
      hop.plan.settings.metrics.countMerge()
      telemetry.mark(caller, { _tag: "Merged" })
      const mayNeverEnd = inFlight !== undefined && hop.plan.rules.timeoutMillis === Infinity
      return mayNeverEnd ? joinUntilSilent(flight, hop, caller, resume) : join(flight, caller, resume)
    }

    const send = (hop: Hop, caller: Caller, merges: boolean): Effect.Effect<Answer, VolleyError> => {
      const isAlone = !merges || unshareable.kindOf(hop) !== undefined
      const result = wait<Answer | undefined, VolleyError>(caller, (resume) =>
        isAlone ? join(makeFlight(hop, noop), caller, resume) : joinOrStart(hop, caller, resume)
      )
      return Effect.flatMap(result, (answer) => {
        // The response turned out to be for the flight's first caller only.
        if (answer === undefined) return send(hop, caller, false)
        if (answer.wire !== undefined && (hop.merges || hop.usesCache)) unshareable.learn(hop, answer.wire)
        return Exit.succeed(answer)
      })
    }

    return (hop, caller) => send(hop, caller, hop.merges)
  }
