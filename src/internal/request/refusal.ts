/** Recognises the refusal of one request, by the built-in rules and by its own `isRefusal`. */
import type * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { messageOf } from "../description/messageOf.js"
import { andThen } from "../effect/eager.js"
import { mediaType, noBytes } from "../http/message.js"
import { MAX_REFUSAL_BYTES, type Refusal, refusalOf } from "../http/refusal.js"
import { readIfShort, readWhole } from "../stack/body.js"
import { TransportError } from "../stack/exchange.js"
import type * as Network from "../stack/network.js"
import type { Plan } from "./plan.js"

export interface Judged {
  readonly reply: Network.Reply
  readonly refusal: Refusal | undefined
}

const JSON_TYPE = /^application\/(.*\+)?json$/

/** Waits for a body that is still arriving, if it may be a refusal or an error that is retried. */
const awaitBody = (reply: Network.Reply, outgoing: Network.Attempt, { bodyMode, isRefusal, rules }: Plan) => {
  const { headers, status } = reply
  if (status >= 400 && (rules.mayRetry || bodyMode === "download")) return readWhole(reply, outgoing)
  if (status !== 200 || (!rules.resendRefused && isRefusal === undefined)) return Exit.succeed(reply)

  const type = mediaType(headers)
  const mayRefuse = isRefusal === undefined ? JSON_TYPE.test(type) : type !== "text/event-stream"
  const length = Number(headers["content-length"])
  if (!mayRefuse || length > MAX_REFUSAL_BYTES) return Exit.succeed(reply)
  return Number.isNaN(length) ? readIfShort(reply, MAX_REFUSAL_BYTES, outgoing) : readWhole(reply, outgoing)
}

const judgeWhole = (reply: Network.Reply, { isRefusal, rules }: Plan): Exit.Exit<Judged, TransportError> => {
  const { headers, status } = reply
  const body = reply.body instanceof Uint8Array ? reply.body : noBytes
  try {
    return Exit.succeed({ reply, refusal: refusalOf({ status, headers, body }, rules.resendRefused, isRefusal) })
  } catch (cause) {
    return Exit.fail(new TransportError({ kind: "Invalid", message: `isRefusal failed (${messageOf(cause)})`, cause }))
  }
}

export const judge = (
  reply: Network.Reply,
  outgoing: Network.Attempt,
  plan: Plan
): Effect.Effect<Judged, TransportError> => {
  if (!outgoing.streaming) return judgeWhole(reply, plan)
  return andThen(awaitBody(reply, outgoing, plan), (whole) => judgeWhole(whole, plan))
}
