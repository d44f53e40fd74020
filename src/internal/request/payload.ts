/** Turns the kinds of request body into bytes, or into a way to read them. */
import * as Predicate from "effect/Predicate"
import { randomUUID } from "node:crypto"
import { isReadable, Readable } from "node:stream"
import { isHttpBody, READ_ALREADY, toBody } from "../description/bodyInput.js"
import { Invalid } from "../description/check.js"
import * as Fx from "../effect/index.js"
import type { HttpBody } from "../effect/index.js"

/** One reading of a body. `close` lets go of its source, however far it has been read. */
export interface Upload {
  readonly chunks: AsyncIterable<Uint8Array>
  readonly close: () => void
}

type Described = { readonly contentType?: string | undefined; readonly contentLength?: number | undefined }

/** Runs a body's source as its caller's code. */
interface Reader {
  readonly environment: Fx.Environment
  readonly call: <A>(code: () => A) => A
}

/** A request body, ready to be sent. */
export interface Payload {
  /** The bytes, or a way to read them from the start. */
  readonly content: Uint8Array | ((reader: Reader) => Upload)
  readonly type: string | undefined
  readonly length: number | undefined
  /** It can be read only once, so it is never resent. */
  readonly oneShot: boolean
}

/** Two requests can be told to be equal only if their bodies are in memory. */
export const isComparable = (payload: Payload | undefined): boolean =>
  payload === undefined || payload.content instanceof Uint8Array

const ofBytes = (content: Uint8Array, type: string | undefined): Payload => ({
  content,
  type,
  length: content.length,
  oneShot: false
})

/** Node gives a file's Blob its size modulo 4 GiB. The last bytes wait, so that no server takes a part for the whole. */
async function* upToSize(chunks: AsyncIterable<Uint8Array>, size: number) {
  let left = size
  const last: Array<Uint8Array> = []
  for await (const chunk of chunks) {
    left -= chunk.length
    if (left < 0) throw new Error("the Blob is larger than its size says; send a file of 4 GiB or more as a stream")
    if (left > 0) yield chunk
    else last.push(chunk)
  }
  yield* last
}

const ofBlob = (blob: Blob, type: string | undefined): Payload => ({
  content: (reader) => {
    const { chunks, close } = uploadOf(() => blob.stream(), reader)
    return { chunks: upToSize(chunks, blob.size), close }
  },
  type: type || blob.type || undefined,
  length: blob.size,
  oneShot: false
})

async function* asBytes(source: AsyncIterator<unknown>) {
  for (let step = await source.next(); step.done !== true; step = await source.next()) {
    const chunk: unknown = step.value
    if (typeof chunk !== "string" && !(chunk instanceof Uint8Array)) throw new TypeError("a body chunk is not bytes")
    yield typeof chunk === "string" ? Buffer.from(chunk) : chunk
  }
}

/** An iterator's own `return` would wait behind a read that may never end, so streams are closed directly. */
const iteratorOf = (source: AsyncIterable<unknown>): AsyncIterator<unknown> => {
  if (!(source instanceof ReadableStream)) return source[Symbol.asyncIterator]()
  const reader = source.getReader()
  const ended = { done: true, value: undefined } as const
  return {
    next: () => reader.read() as Promise<IteratorResult<unknown>>,
    return: () => reader.cancel().then(() => ended)
  }
}

type Open = (environment: Fx.Environment) => AsyncIterable<unknown>

const uploadOf = (open: Open, { call, environment }: Reader): Upload => {
  const source = call(() => open(environment))
  const iterator = call(() => iteratorOf(source))
  let isClosed = false

  const next = async () => {
    const step = await call(() => iterator.next())
    // A source that was closed early must not look as if it had come to its end.
    if (isClosed) throw new Error("the upload was given up")
    return step
  }
  const closeSource = async () => {
    if (source instanceof Readable) source.destroy()
    await iterator.return?.()
  }
  const close = () => {
    isClosed = true
    // The attempt has its outcome already, so a source that fails to close has nobody to tell.
    call(closeSource).catch(() => {})
  }
  return { chunks: asBytes({ next }), close }
}

const ofStream = (open: Open, body: Described): Payload => ({
  content: (reader) => uploadOf(open, reader),
  type: body.contentType,
  length: body.contentLength,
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

/** Those that a request has begun to read. */
const openedStreams = new WeakSet<object>()

/** A stream that has been read gives nothing more, and an empty body in its place could overwrite something. */
const unread = (source: AsyncIterable<unknown>): AsyncIterable<unknown> => {
  const isStream = source instanceof Readable || source instanceof ReadableStream
  // Both functions take web streams too, which their types do not say.
  const hasEnded = isStream && Readable.isDisturbed(source as Readable) && !isReadable(source as Readable)
  const isLocked = source instanceof ReadableStream && source.locked
  const hasFlowed = source instanceof Readable && source.readableFlowing === true && source.readableDidRead
  if (hasEnded || isLocked || hasFlowed || openedStreams.has(source)) throw new Invalid(READ_ALREADY)
  // Any other iterable starts anew each time.
  if (isStream || Predicate.hasProperty(source, "next")) openedStreams.add(source)
  return source
}

const ofRaw = (raw: unknown, body: Described): Payload | undefined => {
  const type = body.contentType
  if (raw === undefined || raw === null) return undefined
  if (typeof raw === "string") return ofBytes(Buffer.from(raw), type)
  if (ArrayBuffer.isView(raw)) return ofBytes(new Uint8Array(raw.buffer, raw.byteOffset, raw.byteLength), type)
  if (raw instanceof ArrayBuffer) return ofBytes(new Uint8Array(raw), type)
  if (raw instanceof Blob) return ofBlob(raw, type)
  if (raw instanceof URLSearchParams) {
    return ofBytes(Buffer.from(String(raw)), type ?? "application/x-www-form-urlencoded;charset=UTF-8")
  }
  if (isAsyncIterable(raw)) return ofStream(() => unread(raw), body)
  if (raw instanceof FormData) return ofForm(raw)
  throw new Invalid(`a raw body must be text, bytes, a Blob, a form or a stream, but is of type ${typeof raw}`)
}

export const payloadOf = (body: HttpBody.HttpBody | undefined): Payload | undefined => {
  if (body === undefined) return undefined
  // A copy of a request that was made by spreading it has not been through `toBody`.
  if (!isHttpBody(body)) return payloadOf(toBody(body))
  if (body._tag === "Empty") return undefined
  if (body._tag === "FormData") return ofForm(body.formData)
  if (body._tag === "Stream") {
    return ofStream((environment) => Fx.toWebStream(body.stream, environment), body)
  }
  return ofRaw(body.body, body)
}
