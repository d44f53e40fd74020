/** Checks what a store gives back. One of the user's own may have lost an entry's types, as JSON does with bytes. */
import * as Option from "effect/Option"
import * as Predicate from "effect/Predicate"
import { isUint8Array } from "node:util/types"
import type { StoredResponse } from "../http/message.js"
import type { Entry } from "./store.js"

type Unchecked<A> = { readonly [Name in keyof A]?: unknown } | null | undefined

const isFields = (headers: unknown): boolean => {
  if (typeof headers !== "object" || headers === null || Symbol.iterator in headers) return false
  return Object.values(headers).every(Predicate.isString)
}

const isResponse = (it: Unchecked<StoredResponse>): boolean =>
  Number.isInteger(it?.status) &&
  Number.isFinite(it?.requestedAt) &&
  Number.isFinite(it?.receivedAt) &&
  isUint8Array(it?.body) &&
  Array.isArray(it?.setCookies) &&
  isFields(it?.headers)

const isEntry = (it: Unchecked<Entry>): boolean => Array.isArray(it?.responses) && it.responses.every(isResponse)

/** The entry in what `get` or `peek` gave. It throws if that is malformed, which counts as a failure of the store. */
export const entryIn = (found: Option.Option<Entry>): Entry | undefined => {
  if (!Option.isOption(found)) throw new Error("the store must give an Option of an entry")
  if (Option.isNone(found)) return undefined
  if (isEntry(found.value)) return found.value
  throw new Error("the store gave a malformed entry; it must give back what it was given, with each body as bytes")
}
