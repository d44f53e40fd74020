/** The text by which a journal knows an item that has no key. It is part of the stored format, so it must not change. */
import * as Option from "effect/Option"
import * as Predicate from "effect/Predicate"
import * as Redacted from "effect/Redacted"
import { createHash, hash } from "node:crypto"
import { types } from "node:util"
import { isRequest } from "../description/isRequest.js"
import * as Fx from "../effect/index.js"

export interface Content {
  /** With the fields of each object in order. */
  readonly json: string
  /** Those that it holds, whose bytes have yet to be read. */
  readonly blobs: ReadonlyArray<Blob>
  /** It holds something that cannot be read, so an item with the same text may still be another. */
  readonly isPartial: boolean
}

interface Findings {
  readonly blobs: Array<Blob>
  isPartial: boolean
  /** The objects that the present one lies in. */
  readonly path: Array<object>
}

const isPlain = (value: object): boolean => {
  const prototype: unknown = Object.getPrototypeOf(value)
  return prototype === null || Object.getPrototypeOf(prototype) === null
}

const BODY_TAGS = ["Raw", "Uint8Array", "FormData", "Stream"]

/** What is left of a Redacted in the JSON of a Chunk, a HashMap and their like. */
const REDACTED = '"<redacted>"'

const PRIVATE_NAME = /\.#\p{ID_Start}|\.#[_$]/u

const privateClasses = new WeakMap<object, boolean>()

/** Only the source of a class shows that it has private fields. */
export const hasPrivateFields = (value: object): boolean => {
  const prototype = Reflect.getPrototypeOf(value)
  if (prototype === null) return false
  const known = privateClasses.get(prototype)
  if (known !== undefined) return known
  const hasAny = PRIVATE_NAME.test(String(prototype.constructor)) || hasPrivateFields(prototype)
  privateClasses.set(prototype, hasAny)
  return hasAny
}

/** The fields of these change as they are used, and say nothing of what they will give. */
const isLive = (value: object): boolean =>
  Symbol.asyncIterator in value || Predicate.isPromiseLike(value) || Predicate.hasProperty(value, "pipeTo")

const isHttpBody = (value: object): value is Fx.HttpBody.HttpBody =>
  Predicate.hasProperty(value, "contentType") && BODY_TAGS.some((tag) => Predicate.isTagged(value, tag))

const contentIn = (body: Fx.HttpBody.HttpBody | undefined, findings: Findings): unknown => {
  if (body === undefined || body._tag === "Empty") return null
  if (body._tag === "FormData") return body.formData
  if (body._tag !== "Stream") return body.body
  findings.isPartial = true
  return "Stream"
}

const bytesOf = (value: ArrayBufferLike | ArrayBufferView): Uint8Array =>
  ArrayBuffer.isView(value) ? new Uint8Array(value.buffer, value.byteOffset, value.byteLength) : new Uint8Array(value)

/** What stands for an object whose own JSON hides what it holds. Undefined for any other. */
const standInFor = (value: object, findings: Findings): unknown => {
  if (Redacted.isRedacted(value)) return { Redacted: Redacted.value(value) }
  if (ArrayBuffer.isView(value) || types.isAnyArrayBuffer(value)) return { Bytes: hash("sha256", bytesOf(value)) }
  if (value instanceof Blob) {
    findings.blobs.push(value)
    return value instanceof File ? { File: value.name } : { Blob: null }
  }
  // Headers are left out, since tokens change between runs.
  if (isRequest(value)) {
    return { Request: [value.method, value.url, Fx.toPairs(value.urlParams), contentIn(value.body, findings)] }
  }
  if (isHttpBody(value)) return { Body: contentIn(value, findings) }
  if (Option.isOption(value)) return { Option: Option.toArray(value) }
  if (value instanceof URLSearchParams || value instanceof FormData || value instanceof Headers) return [...value]
  if (value instanceof RegExp || value instanceof Error) return String(value)
  if (!isLive(value)) return undefined
  findings.isPartial = true
  return { Unreadable: null }
}

const fieldsOf = (value: object, findings: Findings): string => {
  const fields: Array<string> = []
  for (const name of Object.keys(value).sort()) {
    const text = textOf(Reflect.get(value, name), findings)
    if (text !== undefined) fields.push(`${JSON.stringify(name)}:${text}`)
  }
  return `{${fields.join(",")}}`
}

const listOf = (values: Iterable<unknown>, findings: Findings): Array<string> =>
  Array.from(values, (value) => textOf(value, findings) ?? "null")

const objectTextOf = (value: object, findings: Findings): string | undefined => {
  if (Array.isArray(value)) return `[${listOf(value, findings).join(",")}]`
  const hasJson = Predicate.hasProperty(value, "toJSON") && typeof value.toJSON === "function"
  if (isPlain(value) && !hasJson) return fieldsOf(value, findings)

  if (value instanceof Map || value instanceof Set) return `[${listOf(value, findings).sort().join(",")}]`
  const standIn = standInFor(value, findings)
  if (standIn !== undefined) return textOf(standIn, findings)
  if (hasJson) {
    // The check above has found the function.
    const text = textOf((value as { toJSON: () => unknown }).toJSON(), findings)
    if (text?.includes(REDACTED)) findings.isPartial = true
    return text
  }

  if (Object.keys(value).length === 0 || hasPrivateFields(value)) findings.isPartial = true
  return fieldsOf(value, findings)
}

/** Undefined for what JSON leaves out. */
const textOf = (value: unknown, findings: Findings): string | undefined => {
  if (typeof value === "bigint") return `{"BigInt":"${value}"}`
  if (typeof value === "function" || typeof value === "symbol") findings.isPartial = true
  if (typeof value !== "object" || value === null) return JSON.stringify(value)

  if (findings.path.includes(value)) throw new TypeError("it holds itself")
  findings.path.push(value)
  const text = objectTextOf(value, findings)
  findings.path.pop()
  return text
}

/** Throws for an item of which nothing can be read. */
export const contentOf = (item: unknown): Content => {
  const findings: Findings = { blobs: [], isPartial: false, path: [] }
  const json = textOf(item, findings)
  if (json === undefined) throw new TypeError(`it is of type ${typeof item}`)
  if (findings.isPartial && (json === "{}" || json === '{"Unreadable":null}')) {
    throw new TypeError("it has no public fields; give it a toJSON method")
  }
  return { json, blobs: findings.blobs, isPartial: findings.isPartial }
}

/** The JSON, followed by a hash of each Blob's bytes. */
export const withBlobs = async ({ blobs, json }: Content): Promise<string> => {
  let text = json
  for (const blob of blobs) {
    const digest = createHash("sha256")
    // A Blob's stream gives bytes, though its type does not say so.
    for await (const chunk of blob.stream()) digest.update(chunk as Uint8Array)
    text += `\n${digest.digest("hex")}`
  }
  return text
}
