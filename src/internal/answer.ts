import * as Headers from "@effect/platform/Headers"
import * as Duration from "effect/Duration"
import type { RawResponse, Response, Source } from "../Response.js"
import type { Message } from "./http/message.js"
import type { Serve } from "./http/reuse.js"

/** One caller's view of a body that is still arriving. */
export interface BodyReader {
  /** The next bytes, or undefined at the end. Rejects with a `VolleyError`. One read at a time. */
  read(): Promise<Uint8Array | undefined>
  /** Gives up the rest. Reads reject with `error` from then on, or just end without one. */
  cancel(error?: unknown): void
}

/** What the queue found for one caller. `message` is shared with other callers and the cache, and never handed out. */
export interface Answer {
  readonly message: Message
  /** The body still to come, for a streaming caller; `message.body` is then empty. */
  readonly stream: BodyReader | undefined
  readonly url: string
  readonly source: Source
  /** Set when the response is served from the cache without asking the origin. */
  readonly ageMillis: number | undefined
  intermediate: boolean
  redirected: boolean
  /** A content coding was undone, so offsets in the body are not offsets on the wire. */
  decoded: boolean
  attempts: number
  networkMillis: number
}

export const makeAnswer = (
  message: Message,
  url: string,
  source: Source,
  stream?: BodyReader,
  ageMillis?: number
): Answer => ({
  message,
  stream,
  url,
  source,
  ageMillis,
  intermediate: false,
  redirected: false,
  decoded: false,
  attempts: 0,
  networkMillis: 0
})

export const fromCache = ({ ageMillis, message, state }: Serve, url: string): Answer =>
  makeAnswer(message, url, state === "fresh" ? "cache" : "stale", undefined, ageMillis)

/** A copy of the headers, with the Age that RFC 9111 §4 asks for. */
export const headersOf = ({ ageMillis, message }: Answer): Record<string, string> => {
  const headers = { ...message.headers }
  if (ageMillis !== undefined) headers.age = String(Math.floor(ageMillis / 1000))
  if (message.setCookies.length > 0) headers["set-cookie"] = message.setCookies.join(", ")
  return headers
}

const headOf = (answer: Answer) => ({
  status: answer.message.status,
  headers: Headers.unsafeFromRecord(headersOf(answer)),
  setCookies: [...answer.message.setCookies],
  url: answer.url
})

export const toRawResponse = (answer: Answer): RawResponse => ({
  ...headOf(answer),
  body: new Uint8Array(answer.message.body)
})

export const toResponse = <A>(value: A, answer: Answer): Response<A> => ({
  value,
  ...headOf(answer),
  source: answer.source,
  intermediate: answer.intermediate,
  attempts: answer.attempts,
  networkTime: Duration.millis(answer.networkMillis)
})

export const readAll = async (reader: BodyReader): Promise<Uint8Array> => {
  const chunks: Array<Uint8Array> = []
  for (let chunk = await reader.read(); chunk !== undefined; chunk = await reader.read()) chunks.push(chunk)
  return Buffer.concat(chunks)
}
