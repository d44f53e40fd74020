import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { type Answer, makeAnswer } from "../description/answer.js"
import { noBytes } from "../http/message.js"
import { isRedirect } from "../http/redirect.js"
import { modeHeaders } from "../http/reuse.js"
import type { Attempt, Exchange } from "../flight/flight.js"
import type { Hop } from "../request/hop.js"
import type { Timers } from "../concurrency/timers.js"
import { readWhole } from "../stack/body.js"
import type * as Network from "../stack/network.js"
import { readerOf } from "../stack/reader.js"
import type { Perform } from "./stage.js"

/** Even for a streaming caller, a body that the queue itself acts on is read whole. */
const isOurs = (reply: Network.Reply, { plan: { bodyMode, redirect, rules } }: Hop): boolean =>
  reply.status >= 400 ? rules.mayRetry || bodyMode === "download" : isRedirect(reply) && redirect === "follow"

const toAnswer = (hop: Hop, { body, decoded, headers, setCookies, status, statusText }: Network.Reply): Answer => {
  const isWhole = body instanceof Uint8Array
  const message = { status, statusText, headers, setCookies, body: isWhole ? body : noBytes }
  return makeAnswer(hop, message, "network", { wire: message, decoded, stream: isWhole ? undefined : readerOf(body) })
}

/** Puts an attempt to the Network, and makes an answer of its reply. */
export const perform =
  (timers: Timers) =>
  (next: Perform): Exchange => {
    const bodyOf = ({ defer, hop, runtime }: Attempt) => {
      const content = hop.target.payload?.content
      if (typeof content !== "function") return content
      const { chunks, close } = content(runtime)
      defer(close)
      return chunks
    }

    return (attempt) => {
      const { headers, hop, onActivity } = attempt
      const { bodyMode, maxBodyBytes, mode, redirect, savedAs } = hop.plan
      const extra = headers["cache-control"] === undefined ? modeHeaders(mode) : undefined
      const outgoing: Network.Attempt = {
        method: hop.method,
        url: hop.url,
        headers: extra ? { ...extra, ...headers } : headers,
        body: bodyOf(attempt),
        streaming: bodyMode !== "whole",
        maxBodyBytes,
        skipsRedirectBody: redirect !== "manual",
        savedAs,
        onActivity: () => onActivity(timers.now()),
        onUpload: (bytes) => onActivity(timers.now(), bytes)
      }
      attempt.onSent()
      return Effect.flatMap(next(outgoing, attempt), (reply) =>
        outgoing.streaming && isOurs(reply, hop)
          ? Effect.map(readWhole(reply, outgoing), (whole) => toAnswer(hop, whole))
          : Exit.succeed(toAnswer(hop, reply))
      )
    }
  }
