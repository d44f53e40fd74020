/** Reads the many forms in which undici's callers may describe a request. */
import { stringify } from "node:querystring"
import { type Dispatcher, undici } from "./undici.js"
import { linesOf, type WireRequest } from "./wire.js"

const flatten = (headers: Dispatcher.DispatchOptions["headers"]): Array<string> => {
  if (Array.isArray(headers) && !Array.isArray(headers[0])) return headers.map(String)
  const pairs =
    headers && Symbol.iterator in headers
      ? [...(headers as Iterable<[string, unknown]>)]
      : Object.entries(headers ?? {})
  return pairs.flatMap(([name, value]) =>
    [value].flat().flatMap((it) => (it === undefined ? [] : [name, `${(it ?? "") as string}`]))
  )
}

async function* bytesOf(chunks: Iterable<unknown> | AsyncIterable<unknown>) {
  for await (const chunk of chunks) yield chunk instanceof Uint8Array ? chunk : Buffer.from(chunk as string)
}

const bodyOf = (body: unknown): Pick<WireRequest, "body"> & { readonly implied?: Record<string, string> } => {
  if (body === undefined || body === null) return { body: undefined }
  if (typeof body === "string") return { body: Buffer.from(body) }
  if (body instanceof ArrayBuffer) return { body: new Uint8Array(body) }
  if (ArrayBuffer.isView(body)) return { body: new Uint8Array(body.buffer, body.byteOffset, body.byteLength) }
  if (body instanceof Blob) {
    return {
      body: body.stream(),
      implied: { "content-length": `${body.size}`, ...(body.type && { "content-type": body.type }) }
    }
  }
  if (Object.prototype.toString.call(body) === "[object FormData]") {
    const form = new (body instanceof FormData ? globalThis.Response : undici().Response)(body as never)
    return { body: bytesOf(form.body ?? []), implied: Object.fromEntries(form.headers) }
  }
  if (typeof body === "object" && (Symbol.asyncIterator in body || Symbol.iterator in body)) {
    return { body: bytesOf(body as AsyncIterable<unknown>) }
  }
  throw new (undici().errors.InvalidArgumentError)("body must be text, bytes, a Blob, a form, a stream or an iterable")
}

export const toWireRequest = (options: Dispatcher.DispatchOptions): WireRequest => {
  const { body, implied } = bodyOf(options.body)
  const query = options.query ? stringify(options.query) : ""
  return {
    origin: new URL(String(options.origin)).origin,
    path: query === "" ? options.path : `${options.path}?${query}`,
    method: options.method,
    headers: { ...implied, ...linesOf(flatten(options.headers)), ...(options.reset && { connection: "close" }) },
    body
  }
}
