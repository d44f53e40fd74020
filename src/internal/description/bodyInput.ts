/** Reads the `body` option as `fetch` would. It is copied at once, so later changes do not reach the request. */
import * as Predicate from "effect/Predicate"
import { Readable } from "node:stream"
import { isArrayBuffer } from "node:util/types"
import * as Fx from "../effect/index.js"
import type { HttpBody } from "../effect/index.js"
import { Invalid } from "./check.js"
import type { BodyInput } from "./inputTypes.js"

const BODY_TAGS: ReadonlyArray<unknown> = ["Empty", "Raw", "Uint8Array", "FormData", "Stream"]

export const TEXT_BY_DEFAULT = "text/plain;charset=UTF-8"

export const isHttpBody = (body: unknown): body is HttpBody.HttpBody =>
  Predicate.hasProperty(body, "_tag") && BODY_TAGS.includes(body._tag)

/** The undici package has a class of its own. */
const isForm = (body: unknown): body is FormData => Object.prototype.toString.call(body) === "[object FormData]"

const copyOfForm = (form: FormData): FormData => {
  const copy = new FormData()
  for (const [name, value] of form) copy.append(name, value)
  return copy
}

export const READ_ALREADY =
  "the body's stream has been read already; give a new one, or a Blob, which can be sent again"

/** A `data` listener makes a stream flow, and it would lose its start while the request waits for its turn. */
const keptWhole = (source: object): object => {
  const isStream = source instanceof Readable || source instanceof ReadableStream
  // It takes web streams too, which its type does not say.
  if (isStream && Readable.isDisturbed(source as Readable)) throw new Invalid(READ_ALREADY)
  return source instanceof Readable ? source.pause() : source
}

/** It throws what is wrong with the body. The content types are those of the Fetch standard. */
export const toBody = (body: BodyInput): HttpBody.HttpBody => {
  if (isHttpBody(body)) return body
  if (typeof body === "string") return Fx.textBody(body, TEXT_BY_DEFAULT)
  if (body instanceof URLSearchParams)
    return Fx.textBody(String(body), "application/x-www-form-urlencoded;charset=UTF-8")
  if (isArrayBuffer(body)) return Fx.rawBody(body.slice(0))
  if (ArrayBuffer.isView(body)) return Fx.rawBody(new Uint8Array(body.buffer, body.byteOffset, body.byteLength).slice())
  if (body instanceof Blob) return Fx.rawBody(body)
  if (Predicate.hasProperty(body, Symbol.asyncIterator)) return Fx.rawBody(keptWhole(body))
  if (isForm(body)) return Fx.rawBody(copyOfForm(body))
  throw new Invalid(
    "body must be an HttpBody, a string, bytes, a Blob, FormData, URLSearchParams or a stream; send a value as json"
  )
}
