/** Puts an attempt to the Network, and makes an answer of its reply. */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type { UserCode } from "../caller/userCode.js"
import type { Timers } from "../concurrency/timers.js"
import { type Answer, makeAnswer } from "../description/answer.js"
import { andThen } from "../effect/eager.js"
import type { Attempt, Exchange } from "../flight/attempt.js"
import { noBytes } from "../http/message.js"
import { isRedirect } from "../http/redirect.js"
import { modeHeaders } from "../http/reuse.js"
import type { Hop } from "../request/hop.js"
import { judge, type Judged } from "../request/refusal.js"
import { readWhole } from "../stack/body.js"
import type * as Network from "../stack/network.js"
import { readerOf } from "../stack/reader.js"
import type { Perform } from "./stage.js"

const toAnswer = (hop: Hop, { refusal, reply }: Judged): Answer => {
  const { body, decoded, headers, setCookies, status, statusText } = reply
  const isWhole = body instanceof Uint8Array
  const message = { status, statusText, headers, setCookies, body: isWhole ? body : noBytes }
  const stream = isWhole ? undefined : readerOf(body)
  return makeAnswer(hop, message, "network", { wire: message, decoded, stream, refusal })
}

/** Even for a streaming caller, the body of a redirect that the queue follows is read whole. */
const answerOf = (reply: Network.Reply, outgoing: Network.Attempt, hop: Hop) => {
  const isFollowed = outgoing.streaming && isRedirect(reply) && hop.plan.redirect === "follow"
  const judged = isFollowed
    ? Effect.flatMap(readWhole(reply, outgoing), (whole) => judge(whole, outgoing, hop.plan))
    : judge(reply, outgoing, hop.plan)
  return andThen(judged, (result) => Exit.succeed(toAnswer(hop, result)))
}

/** A body stream is user code, which runs while the attempt holds its slot. */
const bodyOf = ({ context, controls, hop }: Attempt, userCode: UserCode): Network.Attempt["body"] => {
  const content = hop.target.payload?.content
  if (typeof content !== "function") return content
  const call = userCode.begin(context, { slot: controls.slot })
  controls.defer(call.end)
  const upload = content(call)
  controls.defer(upload.close)
  return upload.chunks
}

export const perform =
  (timers: Timers, userCode: UserCode) =>
  (next: Perform): Exchange =>
  (attempt) => {
    const { headers, hop, onActivity, onHead } = attempt
    const { bodyMode, maxBodyBytes, mode, redirect, savedAs } = hop.plan
    const cacheHeaders = headers["cache-control"] === undefined ? modeHeaders(mode) : undefined
    const outgoing: Network.Attempt = {
      method: hop.method,
      url: hop.url,
      headers: cacheHeaders ? { ...cacheHeaders, ...headers } : headers,
      body: bodyOf(attempt, userCode),
      streaming: bodyMode !== "whole",
      maxBodyBytes,
      skipsRedirectBody: redirect !== "manual",
      savedAs,
      onActivity: () => onActivity(timers.now()),
      onUpload: (bytes) => onActivity(timers.now(), bytes),
      onHead
    }
    attempt.onSent()
    return Effect.flatMap(next(outgoing, attempt), (reply) => answerOf(reply, outgoing, hop))
  }
