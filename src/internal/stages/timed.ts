import * as Effect from "effect/Effect"
import type { BodyReader } from "../description/answer.js"
import { amended } from "../flight/flight.js"
import type { Timer, Timers } from "../concurrency/timers.js"
import { TransportError } from "../stack/exchange.js"
import type { ExchangeStage } from "./stage.js"

/**
 * The system's buffers take megabytes of an upload at once, and nothing shows how fast they drain. So the origin is
 * given a further timeout for each so many bytes, up to about what those buffers hold.
 */
const DRAIN_BYTES = 512 * 1024
const MAX_DRAINS = 12

/** How often a timeout that fires late, after a busy event loop, looks again before it believes in the silence. */
const MAX_SECOND_LOOKS = 2

/** Ends an attempt whose origin has been silent for its timeout. A body is timed only while somebody waits for it. */
export const timed =
  (timers: Timers): ExchangeStage =>
  (next) =>
  (attempt) => {
    const { timeoutMillis } = attempt
    if (timeoutMillis === Infinity) return next(attempt)
    let [lastActivityAt, sentBytes, secondLooks] = [timers.now(), 0, 0]
    let timer: Timer | undefined
    let body: BodyReader | undefined

    const watch = (dueAt: number) => {
      timer = timers.at(dueAt, () => {
        const now = timers.now()
        const drains = Math.min(Math.floor(sentBytes / DRAIN_BYTES), MAX_DRAINS)
        const silentAt = lastActivityAt + timeoutMillis * (1 + drains)
        if (silentAt > now) return watch(Math.min(silentAt, now + timeoutMillis))
        const lateMillis = Math.floor(now - dueAt)
        if (lateMillis > 0 && secondLooks++ < MAX_SECOND_LOOKS) return watch(now + Math.min(lateMillis, timeoutMillis))
        const message = `nothing came for ${timeoutMillis} ms; check the server, or raise the retry policy's timeout`
        const error = new TransportError({ kind: "Timeout", message })
        return body === undefined ? attempt.abort(error) : body.cancel(error)
      })
    }

    const onActivity = (at: number, sent = 0) => {
      lastActivityAt = at
      // Anything that is not part of the upload shows that the upload has arrived.
      sentBytes = sent === 0 ? 0 : sentBytes + sent
      secondLooks = 0
      attempt.onActivity(at)
    }

    const timedBody = (stream: BodyReader): BodyReader => ({
      ...(body = stream),
      read: () => {
        onActivity(timers.now())
        watch(lastActivityAt + timeoutMillis)
        return stream.read().finally(() => timers.cancel(timer))
      }
    })

    watch(lastActivityAt + timeoutMillis)
    attempt.defer(() => timers.cancel(timer))
    return Effect.map(next(amended(attempt, attempt.headers, onActivity)), (answer) => {
      timers.cancel(timer)
      return answer.stream === undefined ? answer : { ...answer, stream: timedBody(answer.stream) }
    })
  }
