/** What a batch has to know of the items and the request bodies that it has read ahead. */
import { Readable } from "node:stream"
import type * as Request from "../../Request.js"
import { isRequest } from "../description/isRequest.js"
import { ignoreErrors } from "../stack/exchange.js"

/** An open stream holds a buffer, and often a file. So it counts as this much, which keeps their number low. */
const STREAM_BYTES = 256 * 1024

/** Only so much of an item is looked at. */
const MAX_DEPTH = 4
const MAX_FIELDS = 64

/** About how much memory a value's text and bytes take. */
export const roughBytesOf = (value: unknown, depth = 0): number => {
  if (typeof value === "string") return value.length
  if (typeof value !== "object" || value === null) return 0
  if (ArrayBuffer.isView(value) || value instanceof ArrayBuffer) return value.byteLength
  if (value instanceof Blob) return value.size
  if (Symbol.asyncIterator in value) return STREAM_BYTES
  if (depth === MAX_DEPTH) return 0

  const isForm = value instanceof FormData || value instanceof URLSearchParams
  const fields: ReadonlyArray<unknown> = Array.isArray(value)
    ? value
    : isForm
      ? [...value.values()]
      : Object.values(value)
  const seen = fields.slice(0, MAX_FIELDS)
  const bytes = seen.reduce<number>((sum, field) => sum + roughBytesOf(field, depth + 1), 0)
  return bytes === 0 ? 0 : (bytes * fields.length) / seen.length
}

const contentOf = ({ body }: Request.Any): unknown => {
  if (body?._tag === "FormData") return body.formData
  return body?._tag === "Uint8Array" || body?._tag === "Raw" ? body.body : undefined
}

export const bodyBytesOf = (request: Request.Any): number => roughBytesOf(contentOf(request))

/** A Node stream that fails before it is read would end the process. Whoever reads it later still gets the error. */
export const guardBody = (request: Request.Any): void => {
  const content = contentOf(request)
  if (content instanceof Readable) ignoreErrors(content)
}

const closeIfStream = (value: unknown): void => {
  if (value instanceof Readable) ignoreErrors(value).destroy()
  else if (value instanceof ReadableStream && !value.locked) value.cancel().catch(() => {})
}

/** Lets go of a body's stream, whether or not it has been sent. */
export const closeBody = (request: Request.Any): void => closeIfStream(contentOf(request))

/** For an item that is skipped, and may itself be a stream or a request with one. */
export const closeItem = (item: unknown): void => (isRequest(item) ? closeBody(item) : closeIfStream(item))
