/** The whole way of a request. Each list reads from the wire outwards, so a request meets its last line first. */
import { pipe } from "effect/Function"
import { type Answer, fromCache } from "./description/answer.js"
import { decide } from "./http/reuse.js"
import { makeFlights } from "./flight/flights.js"
import type { Parts } from "./parts.js"
import type { Hop } from "./request/hop.js"
import type * as Network from "./stack/network.js"
import { authorized, withCurrentToken, wantsToken, withToken } from "./stages/authorized.js"
import { cached } from "./stages/cached.js"
import { withCallerHeaders } from "./stages/callerHeaders.js"
import { withCurrentCookies, withCookies } from "./stages/cookies.js"
import { coordinated } from "./stages/coordinated.js"
import { intercepted } from "./stages/intercepted.js"
import { invalidating } from "./stages/invalidating.js"
import { leased } from "./stages/leased.js"
import { merged } from "./stages/merged.js"
import { perform } from "./stages/perform.js"
import { redirected } from "./stages/redirected.js"
import { stored } from "./stages/stored.js"
import { timed } from "./stages/timed.js"
import { withUploadProgress } from "./stages/uploadProgress.js"
import { watched } from "./stages/watched.js"

export const makePipeline = (parts: Parts) => {
  const { cache, dispatchers, fork, invalidations, network, settings } = parts
  const { telemetry, timers, tokens, unshareable, userCode, work } = parts

  // On a network dispatcher's fiber, for each attempt.
  const exchange = pipe(
    (outgoing: Network.Attempt) => network.perform(outgoing),
    watched,
    withUploadProgress,
    intercepted(parts),
    perform(timers, userCode),
    timed(timers),
    coordinated(settings.perOrigin, cache, timers),
    stored(cache, timers),
    leased(cache, unshareable, fork, work),
    withCurrentToken(tokens),
    withCurrentCookies(parts)
  )

  // In between, a flight queues one attempt after another, as its retry policy says.
  const { join, stopRetrying } = makeFlights(parts, exchange)

  // On the caller's fiber.
  const send = pipe(
    join,
    merged(unshareable, telemetry, timers),
    invalidating(invalidations, dispatchers),
    cached(parts),
    authorized(tokens, timers, telemetry),
    withCookies(parts),
    redirected(invalidations, telemetry),
    withCallerHeaders(parts)
  )

  /** The fast path: a fresh success that the store can `peek`. It changes nothing, and is twice as fast. */
  const freshHit = (given: Hop): Answer | undefined => {
    if (settings.cookies !== undefined || settings.callerHeaders !== undefined) return undefined
    const token = tokens?.current()
    const hop = wantsToken(given) ? token && withToken(given, token) : given
    if (hop === undefined || !hop.usesCache || hop.mode === "reload" || unshareable.isUnstored(hop)) return undefined
    const entry = cache.peek(hop.key)
    const decision = entry ? decide(hop, entry.responses, timers.wallTime()) : undefined
    const isPlain = decision?._tag === "Serve" && decision.state === "fresh" && decision.message.status < 300
    return isPlain ? fromCache(hop, decision) : undefined
  }

  return { send, freshHit, stopRetrying }
}

export type Core = Parts & ReturnType<typeof makePipeline>
