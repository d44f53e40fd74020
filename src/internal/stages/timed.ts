/** Ends an attempt whose origin has been silent for its timeout. A body is timed only while somebody waits for it. */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type { Timer, Timers } from "../concurrency/timers.js"
import type { Answer, BodyReader } from "../description/answer.js"
import { mediaType } from "../http/message.js"
import type { Plan } from "../request/plan.js"
import { TransportError } from "../stack/exchange.js"
import type { ExchangeStage } from "./stage.js"

/**
 * The system's buffers take megabytes of an upload at once, and nothing shows how fast they drain. So the origin is
 * given a further timeout for each so many bytes, up to about what those buffers hold.
 */
const DRAIN_BYTES = 512 * 1024
const MAX_DRAINS = 12

/** How often a timeout that fires late, after a busy event loop, looks again before it believes in the silence. */
const MAX_RECHECKS = 2

const makeSilenceTimer = (timers: Timers, timeoutMillis: number) => {
  let lastActivityAt = 0
  let uploadedBytes = 0
  let rechecks = 0
  let timer: Timer | undefined

  const noteActivity = (at: number, sentBytes = 0): void => {
    lastActivityAt = at
    // Anything that is not part of the upload shows that the upload has arrived.
    uploadedBytes = sentBytes === 0 ? 0 : uploadedBytes + sentBytes
    rechecks = 0
  }

  const checkAt = (dueAt: number, onSilence: (error: TransportError) => void): void => {
    timer = timers.at(dueAt, () => {
      const now = timers.now()
      const drains = Math.min(Math.floor(uploadedBytes / DRAIN_BYTES), MAX_DRAINS)
      const silentAt = lastActivityAt + timeoutMillis * (1 + drains)
      if (silentAt > now) return checkAt(Math.min(silentAt, now + timeoutMillis), onSilence)

      const lateMillis = Math.floor(now - dueAt)
      if (lateMillis > 0 && rechecks < MAX_RECHECKS) {
        rechecks++
        return checkAt(now + Math.min(lateMillis, timeoutMillis), onSilence)
      }

      const message = `nothing came for ${timeoutMillis} ms; check the server, or raise the timeout of the request or its retry policy`
      onSilence(new TransportError({ kind: "Timeout", message }))
    })
  }

  const start = (onSilence: (error: TransportError) => void): void => {
    noteActivity(timers.now())
    checkAt(lastActivityAt + timeoutMillis, onSilence)
  }

  return { noteActivity, start, stop: () => timers.cancel(timer) }
}

/** Server-sent events come when there is news, so their silence is no sign of trouble. */
const mayIdle = ({ letsEventsIdle }: Plan, { message }: Answer): boolean =>
  letsEventsIdle === true && message.status < 300 && mediaType(message.headers) === "text/event-stream"

export const timed =
  (timers: Timers): ExchangeStage =>
  (next) =>
  (attempt) => {
    const { controls, timeoutMillis } = attempt
    if (timeoutMillis === Infinity) return next(attempt)
    const silence = makeSilenceTimer(timers, timeoutMillis)

    const onActivity = (at: number, sentBytes?: number) => {
      silence.noteActivity(at, sentBytes)
      attempt.onActivity(at)
    }

    const timedBody = (body: BodyReader): BodyReader => ({
      ...body,
      read: () => {
        attempt.onActivity(timers.now())
        silence.start((error) => body.cancel(error))
        return body.read().finally(silence.stop)
      }
    })

    silence.start(controls.abort)
    controls.defer(silence.stop)
    return Effect.flatMap(next({ ...attempt, onActivity }), (answer) => {
      silence.stop()
      if (answer.stream === undefined || mayIdle(attempt.hop.plan, answer)) return Exit.succeed(answer)
      return Exit.succeed({ ...answer, stream: timedBody(answer.stream) })
    })
  }
