/** Looks at the entry again now that the request is about to go, validates it if it can, and stores what comes. */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { collectBody } from "../cache/collectBody.js"
import { makeRecorder, type Recorder } from "../cache/recorder.js"
import type { Entry } from "../cache/store.js"
import type { Claim, GuardedCache } from "../cache/guardedCache.js"
import { type Answer, fromCache, makeAnswer } from "../description/answer.js"
import { refusalInSuccess } from "../http/refusal.js"
import { isRead, type StoredResponse, withFields } from "../http/message.js"
import { decide, present, validatorsOf } from "../http/reuse.js"
import { opensSession } from "../http/sharing.js"
import { confirms, isSetback, mayBeStored } from "../http/storing.js"
import type { Attempt } from "../flight/attempt.js"
import { isBounded } from "../flight/relay.js"
import type { Hop } from "../request/hop.js"
import type { Timers } from "../concurrency/timers.js"
import type { TransportError } from "../stack/exchange.js"
import type { ExchangeStage } from "./stage.js"

const keep = (answer: Answer, hop: Hop, recorder: Recorder, validated: StoredResponse | undefined): Answer => {
  const { message, stream } = answer
  const { maxBodyBytes } = hop.plan
  // A refusal in words may have any status, but says nothing of the resource. The next caller's policy may look for one.
  const isRefusal = answer.refusal !== undefined || refusalInSuccess(message) !== undefined
  if (isRefusal && !isSetback(message)) return answer
  if (message.status === 304 && validated !== undefined) {
    const renewed = recorder.renew(validated, message)
    const confirmed = present(hop, renewed) ?? renewed
    const { setCookies } = message
    return makeAnswer(hop, setCookies.length > 0 ? { ...confirmed, setCookies } : confirmed, "revalidated", answer)
  }
  if (hop.plan.settings.cookies && opensSession(hop.headers, message)) {
    recorder.displace(message)
    return answer
  }
  if (stream !== undefined && isBounded(message, maxBodyBytes) && recorder.mayStore(message)) {
    return { ...answer, stream: collectBody(stream, message, recorder, maxBodyBytes) }
  }
  if (stream === undefined && message.body.length <= maxBodyBytes) recorder.record(message)
  else recorder.displace(message)
  return answer
}

export const stored =
  (cache: GuardedCache, timers: Timers): ExchangeStage =>
  (next) => {
    const fetch = (
      attempt: Attempt,
      claim: Claim,
      entry: Entry | undefined,
      validates: boolean
    ): Effect.Effect<Answer, TransportError> => {
      const { hop } = attempt
      const requestedAt = timers.wallTime()
      const decision = entry && validates ? decide(hop, entry.responses, requestedAt) : undefined
      if (decision?._tag === "Serve" && decision.state === "fresh") return Exit.succeed(fromCache(hop, decision))
      // On any other method a validator is a precondition, and a match would be answered with 412.
      const candidate = decision?._tag === "Miss" || !isRead(hop.method) ? undefined : decision?.stored
      const validators = candidate && validatorsOf(candidate)
      const validated = validators && candidate
      const asking = validators ? { ...attempt, headers: withFields(attempt.headers, validators) } : attempt
      return Effect.flatMap(next(asking), (answer) => {
        if (answer.wire === undefined) return Exit.succeed(answer)
        const isNothingHeld = entry === undefined && claim.seen.length === 0
        if (isNothingHeld && !mayBeStored(answer.wire, hop)) return Exit.succeed(answer)
        const isAboutAnother =
          answer.wire.status === 304 && validated !== undefined && !confirms(answer.wire, validated)
        if (isAboutAnother) return fetch(attempt, claim, entry, false)
        return Exit.succeed(
          keep(answer, hop, makeRecorder(cache, claim, entry, hop, requestedAt, timers.wallTime()), validated)
        )
      })
    }

    const claimed = (attempt: Attempt) => {
      const { headers, key, mode, wasStored } = attempt.hop
      const claim = cache.claim(key, headers)
      attempt.controls.defer(() => cache.release(claim))
      // One that had nothing stored a moment ago is not worth a second trip to the disk.
      const peeked = wasStored ? cache.peek(key) : cache.justStored(key)
      if (peeked !== undefined || !wasStored) return fetch(attempt, claim, peeked ?? undefined, mode !== "reload")
      return Effect.flatMap(cache.get(key), (entry) => fetch(attempt, claim, entry, mode !== "reload"))
    }

    return (attempt) => {
      if (!attempt.hop.usesCache) return next(attempt)
      const room = cache.room()
      return room === undefined ? claimed(attempt) : Effect.flatMap(room, () => claimed(attempt))
    }
  }
