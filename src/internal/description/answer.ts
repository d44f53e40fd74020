import * as Duration from "effect/Duration"
import type * as Effect from "effect/Effect"
import type { RawResponse, Response, Source } from "../../Response.js"
import * as Fx from "../effect/index.js"
import { type Fields, type Head, type Message, noBytes, withFields } from "../http/message.js"
import type { Refusal } from "../http/refusal.js"
import type { Serve } from "../http/reuse.js"
import { withoutCookies } from "../http/sharing.js"

/** A body that is still arriving. */
export interface BodyReader {
  /** The next bytes, or undefined at the end. One read at a time. */
  read(): Promise<Uint8Array | undefined>
  /** Gives up the rest. Reads reject with `error` from then on, or just end without one. */
  cancel(error?: unknown): void
  /** Calls back once nothing more will come from the network. */
  onEnd(callback: () => void): void
}

/** The refresh of a soft-expired response, for a caller who wants to hear of it. */
export interface Refresh {
  /** Stands for the request that it answers. */
  readonly mergeKey: string
  readonly method: string
  readonly href: string
  /** It fails with a `VolleyError`, whose type is built on this file. */
  readonly answer: Effect.Effect<Answer, unknown>
}

/** What a request came to, whatever its status. `message` is shared with others and the cache, and never handed out. */
export interface Answer {
  readonly message: Message
  /** The body still to come, for a streaming caller; `message.body` is then empty. */
  readonly stream: BodyReader | undefined
  /** What the origin said just now, which for a revalidation is a 304. Undefined if it was not asked. */
  readonly wire: Head | undefined
  readonly url: string
  /** Those that it was asked for with, which no error may quote. */
  readonly requestHeaders: Fields
  /** Where the cache has it, or would. */
  readonly key: { readonly name: string; readonly partition: string }
  readonly source: Source
  /** Set when the response is served from the cache without asking the origin. */
  readonly ageMillis: number | undefined
  /** Set if it is soft-expired, and being refreshed. */
  readonly refreshes: ReadonlyArray<Refresh> | undefined
  /** A content coding was undone, so offsets in the body are not offsets on the wire. */
  readonly decoded: boolean
  readonly redirects: number
  readonly attempts: number
  readonly networkMillis: number
  /** Set if the origin has turned the request away for its rate. It is then an error, whatever its status. */
  readonly refusal: Refusal | undefined
  /** Why the request did not wait or try again, and what to change. */
  readonly advice?: string
}

type Asked = Pick<Answer, "key"> & { readonly href: string; readonly headers: Fields }

export const makeAnswer = (
  { headers, href, key }: Asked,
  message: Message,
  source: Source,
  { ageMillis, decoded = false, refusal, stream, wire }: Partial<Answer> = {}
): Answer => ({
  message,
  stream,
  wire,
  url: href,
  requestHeaders: headers,
  key,
  source,
  ageMillis,
  refreshes: undefined,
  decoded,
  redirects: 0,
  attempts: 0,
  networkMillis: 0,
  refusal
})

/** Entries of earlier releases may hold cookies. */
export const fromCache = (asked: Asked, { ageMillis, message, state }: Serve): Answer =>
  makeAnswer(asked, withoutCookies(message), state === "fresh" ? "cache" : "stale", { ageMillis })

/** A status that the queue gives in the origin's place. */
export const bareMessage = (status: number): Message => ({
  status,
  statusText: "",
  headers: {},
  setCookies: [],
  body: noBytes
})

type Shown = Pick<Answer, "message" | "url"> & { readonly ageMillis?: number | undefined }

/** A copy of the headers, with the Age that RFC 9111 §4 asks for. */
export const headersOf = ({ ageMillis, message }: Shown): Record<string, string> => {
  const headers = withFields(message.headers)
  if (ageMillis !== undefined) headers.age = String(Math.floor(ageMillis / 1000))
  if (message.setCookies.length > 0) headers["set-cookie"] = message.setCookies.join(", ")
  return headers
}

const headOf = (answer: Shown) => ({
  status: answer.message.status,
  headers: Fx.headersOf(headersOf(answer)),
  setCookies: [...answer.message.setCookies],
  url: answer.url
})

export const toRawResponse = (answer: Shown): RawResponse => ({
  ...headOf(answer),
  body: new Uint8Array(answer.message.body)
})

export const toResponse = <A>(value: A, answer: Answer): Response<A> => ({
  value,
  ...headOf(answer),
  source: answer.source,
  intermediate: answer.refreshes !== undefined,
  attempts: answer.attempts,
  networkTime: Duration.millis(answer.networkMillis)
})

export const readAll = async (reader: BodyReader): Promise<Uint8Array> => {
  const chunks: Array<Uint8Array> = []
  for (let chunk = await reader.read(); chunk !== undefined; chunk = await reader.read()) chunks.push(chunk)
  return Buffer.concat(chunks)
}
