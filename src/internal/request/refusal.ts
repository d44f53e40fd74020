/** Recognises the refusal of one request, by the built-in rules and by its own `isRefusal`. */
import type * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { messageOf } from "../description/messageOf.js"
import { andThen } from "../effect/eager.js"
import { mediaType, noBytes } from "../http/message.js"
import { MAX_REFUSAL_BYTES, type Refusal, refusalOf } from "../http/refusal.js"
import { readWhole } from "../stack/body.js"
import { TransportError } from "../stack/exchange.js"
import type * as Network from "../stack/network.js"
import type { Plan } from "./plan.js"

export interface Judged {
  readonly reply: Network.Reply
  readonly refusal: Refusal | undefined
}

/** Whether a body that is still arriving has to be waited for, since it may be a refusal or an error that is retried. */
const needsBody = (reply: Network.Reply, { bodyMode, isRefusal, rules }: Plan): boolean => {
  if (reply.status >= 400) return rules.mayRetry || bodyMode === "download"
  if (!rules.resendRefused && isRefusal === undefined) return false
  // A body of unknown length may be a stream that its caller wants piece by piece.
  const isSmall = Number(reply.headers["content-length"]) <= MAX_REFUSAL_BYTES
  return reply.status === 200 && isSmall && mediaType(reply.headers).endsWith("json")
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
  if (!outgoing.streaming || !needsBody(reply, plan)) return judgeWhole(reply, plan)
  return andThen(readWhole(reply, outgoing), (whole) => judgeWhole(whole, plan))
}
