import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import { nodeHttp } from "../host/http.js"
import { buffer } from "node:stream/consumers"
import type { DurationInput } from "../effect/index.js"
import { type Fields, noBytes } from "../http/message.js"
import { targetOf } from "../http/url.js"
import { classify } from "../stack/classify.js"
import { type Incoming, type Outgoing, TransportError } from "../stack/exchange.js"

/** What the origin does with a request. */
export interface Reply {
  /** Default 200. */
  readonly status?: number | undefined
  /** An array is a repeated field. */
  readonly headers?: Readonly<Record<string, string | ReadonlyArray<string>>> | undefined
  readonly body?: string | Uint8Array | undefined
  /** In place of `body`, with the Content-Type of JSON. */
  readonly json?: unknown
  /** Waits this long on the Clock first. */
  readonly delay?: DurationInput | undefined
  /** Waits for this first: a latch, a Deferred, or `Effect.never`. */
  readonly hold?: Effect.Effect<unknown> | undefined
  /** Gives no response: the connection breaks once the request has arrived, or is never made. */
  readonly fail?: "reset" | "refused" | undefined
}

/** A request as the stack got it. */
export interface Sent {
  readonly method: string
  readonly url: string
  /** By lower-case name. */
  readonly headers: Fields
  readonly body: Uint8Array
  /** The Clock's time, in epoch milliseconds. */
  readonly at: number
  /** The queue gave it up before its reply. */
  readonly aborted: boolean
}

export const record = ({ body = noBytes, headers, method, url }: Outgoing) =>
  Effect.zipWith(
    Clock.currentTimeMillis,
    body instanceof Uint8Array
      ? Effect.succeed(body)
      : Effect.tryPromise({ try: () => buffer(body), catch: (error) => classify(error) }),
    (at, bytes) => ({ method, url: targetOf(url), headers, body: Buffer.from(bytes), at, aborted: false })
  )

const toIncoming = ({ body = "", headers = {}, json, status = 200 }: Reply): Incoming => ({
  status,
  statusText: nodeHttp().STATUS_CODES[status],
  headers: {
    ...(json !== undefined && { "content-type": "application/json" }),
    ...Object.fromEntries(Object.entries(headers).map(([name, value]) => [name.toLowerCase(), value]))
  },
  body: Buffer.from(json === undefined ? body : JSON.stringify(json))
})

export const play = (reply: Reply): Effect.Effect<Incoming, TransportError> =>
  Effect.gen(function* () {
    const { delay, fail, hold } = reply
    if (hold !== undefined) yield* hold
    if (delay !== undefined) yield* Effect.sleep(delay)
    if (fail === undefined) return toIncoming(reply)
    const kind = fail === "reset" ? "Broken" : "NoConnection"
    return yield* new TransportError({ kind, message: `the connection was ${fail}, as scripted` })
  })
