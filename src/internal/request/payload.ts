import type { HttpBody } from "@effect/platform/HttpBody"
import * as Predicate from "effect/Predicate"
import * as Stream from "effect/Stream"
import { randomUUID } from "node:crypto"
import { Invalid } from "../check.js"

/** A request body, ready to be sent. */
export interface Payload {
  /** The bytes, or a way to read them from the start. */
  readonly content: Uint8Array | (() => AsyncIterable<Uint8Array>)
  readonly type: string | undefined
  readonly length: number | undefined
  /** It can be read only once, so it is never resent. */
  readonly oneShot: boolean
}

/** Two requests can be told to be equal only if their bodies are at hand. */
export const isComparable = (payload: Payload | undefined): boolean =>
  payload === undefined || payload.content instanceof Uint8Array

const ofBytes = (content: Uint8Array, type: string | undefined): Payload => ({
  content,
  type,
  length: content.length,
  oneShot: false
})

const ofBlob = (blob: Blob, type: string | undefined): Payload => ({
  content: () => blob.stream(),
  type: type || blob.type || undefined,
  length: blob.size,
  oneShot: false
})

async function* asBytes(chunks: AsyncIterable<unknown>) {
  for await (const chunk of chunks) {
    if (typeof chunk !== "string" && !(chunk instanceof Uint8Array)) throw new TypeError("a body chunk is not bytes")
    yield typeof chunk === "string" ? Buffer.from(chunk) : chunk
  }
}

const ofStream = (open: () => AsyncIterable<unknown>, { contentLength, contentType }: HttpBody): Payload => ({
  content: () => asBytes(open()),
  type: contentType,
  length: contentLength,
  oneShot: true
})

const withCrlf = (text: string): string => text.replace(/\r\n?|\n/g, "\r\n")

const quoted = (name: string): string => `"${name.replace(/["\r\n]/g, encodeURIComponent)}"`

/** RFC 7578. A Blob of the parts has a known length, can be resent, and reads files only while they are sent. */
const ofForm = (form: FormData): Payload => {
  const boundary = `volley-${randomUUID()}`
  const parts = [...form].flatMap(([name, value]) => {
    const start = `--${boundary}\r\nContent-Disposition: form-data; name=${quoted(withCrlf(name))}`
    if (typeof value === "string") return [`${start}\r\n\r\n${withCrlf(value)}\r\n`]
    const type = value.type || "application/octet-stream"
    return [`${start}; filename=${quoted(value.name)}\r\nContent-Type: ${type}\r\n\r\n`, value, "\r\n"]
  })
  return ofBlob(new Blob([...parts, `--${boundary}--\r\n`]), `multipart/form-data; boundary=${boundary}`)
}

const isAsyncIterable = (value: unknown): value is AsyncIterable<unknown> =>
  Predicate.hasProperty(value, Symbol.asyncIterator)

const ofRaw = (raw: unknown, body: HttpBody): Payload | undefined => {
  const type = body.contentType
  if (raw === undefined || raw === null) return undefined
  if (typeof raw === "string") return ofBytes(Buffer.from(raw), type)
  if (ArrayBuffer.isView(raw)) return ofBytes(new Uint8Array(raw.buffer, raw.byteOffset, raw.byteLength), type)
  if (raw instanceof ArrayBuffer) return ofBytes(new Uint8Array(raw), type)
  if (raw instanceof Blob) return ofBlob(raw, type)
  if (raw instanceof URLSearchParams) {
    return ofBytes(Buffer.from(String(raw)), type ?? "application/x-www-form-urlencoded;charset=UTF-8")
  }
  if (isAsyncIterable(raw)) return ofStream(() => raw, body)
  if (raw instanceof FormData) return ofForm(raw)
  throw new Invalid(`a raw body must be text, bytes, a Blob, a form or a stream, but is of type ${typeof raw}`)
}

export const payloadOf = (body: HttpBody | undefined): Payload | undefined => {
  if (body === undefined) return undefined
  if (!Predicate.hasProperty(body, "_tag")) {
    throw new Invalid("body must be an HttpBody, such as HttpBody.text(…) or HttpBody.unsafeJson(…)")
  }
  if (body._tag === "Empty") return undefined
  if (body._tag === "FormData") return ofForm(body.formData)
  if (body._tag === "Stream") return ofStream(() => Stream.toReadableStream(body.stream), body)
  return ofRaw(body.body, body)
}
