/** Reads the headers and the JSON body that a user gives. Any value in them may be a `Redacted`. */
import * as Predicate from "effect/Predicate"
import * as Redacted from "effect/Redacted"
import * as Fx from "../effect/index.js"
import type { Headers, HttpBody } from "../effect/index.js"
import { Invalid, reveal } from "./check.js"
import type { HeadersInput } from "./inputTypes.js"
import { messageOf } from "./messageOf.js"

const holdsSecret = (value: unknown): boolean =>
  Array.isArray(value) ? value.some(Redacted.isRedacted) : Redacted.isRedacted(value)

const joinValues = (values: ReadonlyArray<unknown>): unknown => {
  if (values.length === 1) return values[0]
  const text = values.map(reveal).join(", ")
  return holdsSecret(values) ? Redacted.make(text) : text
}

/** A secret stays in its `Redacted` until it is sent, so that printing a request's headers does not show it. */
export const toHeaders = (input: HeadersInput): Headers.Headers => {
  const isPairs = Symbol.iterator in input
  const entries: Array<readonly [string, unknown]> = isPairs ? [...input] : Object.entries(input)
  // Without a Redacted, what is left of the type is the platform's own input.
  if (!entries.some(([, value]) => holdsSecret(value))) {
    return Fx.headersFromInput((isPairs ? entries : input) as Headers.Input)
  }
  // The platform would join a repeated secret as the text "<redacted>".
  const lists = new Map<string, Array<unknown>>()
  for (const [given, value] of entries) {
    const name = given.toLowerCase()
    if (value !== undefined) lists.set(name, (lists.get(name) ?? []).concat(value))
  }
  const joined = [...lists].map(([name, values]) => [name, joinValues(values)])
  // The platform's type has no place for a Redacted. `checkHeader` takes the value out.
  return Fx.headersOf(Object.fromEntries(joined) as Record<string, string>)
}

/** The names of the headers whose value is a `Redacted`. */
export const secretNames = (headers: Headers.Headers): Array<string> =>
  Object.keys(headers).filter((name) => Redacted.isRedacted(headers[name]))

/** What a secret holds, in its JSON form. `JSON.stringify` calls no `toJSON` on what a replacer gives, such as a Date. */
const revealForJson = (secret: Redacted.Redacted<unknown>, key: string): unknown => {
  const held = Redacted.value(secret)
  if (Redacted.isRedacted(held)) return revealForJson(held, key)
  if (!Predicate.hasProperty(held, "toJSON") || typeof held.toJSON !== "function") return held
  return Reflect.apply(held.toJSON, held, [key])
}

/** A replacer for `JSON.stringify`. It looks at the holder too, since `value` is what `toJSON` has already hidden. */
function revealSecret(this: Record<string, unknown>, key: string, value: unknown): unknown {
  const original = this[key]
  if (Redacted.isRedacted(original)) return revealForJson(original, key)
  return Redacted.isRedacted(value) ? revealForJson(value, key) : value
}

const stringify = (value: unknown): string | undefined => {
  try {
    return JSON.stringify(value, revealSecret)
  } catch (error) {
    throw new Invalid(`json cannot be written as JSON (${messageOf(error).replace(/\s+/g, " ")})`)
  }
}

/** The body for the `json` option. It is written at once, so later changes to the value do not reach the request. */
export const jsonBody = (value: unknown): HttpBody.HttpBody => {
  const text = stringify(value)
  if (text === undefined) throw new Invalid(`json cannot be written as JSON (it is a ${typeof value})`)
  return Fx.textBody(text, "application/json")
}
