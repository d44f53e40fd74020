/** The JSON by which format 1 knew an item. It is kept to find the items of such a journal, so it must not change. */
import { hash } from "node:crypto"
import type * as Request from "../../Request.js"
import * as Fx from "../effect/index.js"
import { isRequest } from "../description/isRequest.js"

const bodyOf = ({ body }: Request.Any): unknown => {
  if (body?._tag === "Uint8Array") return hash("sha256", body.body)
  return body?._tag === "FormData" ? body.formData : null
}

/** A request's own JSON is for logs, and hides its query and body. Headers are left out, since tokens change. */
const requestForm = (request: Request.Any) => ({
  Request: [request.method, request.url, Fx.toPairs(request.urlParams), bodyOf(request)]
})

const isPlain = (value: unknown): boolean => {
  const prototype: unknown = Object.getPrototypeOf(value)
  return prototype === Object.prototype || prototype === null
}

const hasEntries = (value: unknown): value is Iterable<unknown> =>
  value instanceof Map || value instanceof Set || value instanceof URLSearchParams || value instanceof FormData

/** JSON would refuse a BigInt, and write most of the others as `{}`. The holder has what `toJSON` has hidden. */
function replacer(this: Record<string, unknown>, key: string, value: unknown): unknown {
  if (typeof value === "bigint") return { BigInt: String(value) }
  if (typeof value !== "object" || value === null) return value
  const original = this[key]
  if (original !== value && isRequest(original)) return requestForm(original)
  if (Array.isArray(value) || isPlain(value)) return value
  if (value instanceof File) return { File: [value.name, value.size] }
  return hasEntries(value) ? [...value] : value
}

/** Throws for an item that has no JSON, or whose JSON shows nothing of it. */
export const jsonOf = (item: unknown): string => {
  // Most items are ids, and a replacer makes `stringify` several times slower.
  if (typeof item === "string" || typeof item === "number") return JSON.stringify(item)
  const json: string | undefined = JSON.stringify(item, replacer)
  if (json === undefined) throw new TypeError(`it is of type ${typeof item}`)
  if (json === "{}" && !isPlain(item)) throw new TypeError("it has no public fields; give it a toJSON method")
  return json
}
