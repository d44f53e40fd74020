/**
 * Makes the platform's `Headers` and `HttpBody` values without loading its modules for them.
 *
 * Those import Schema and fast-check, which take a third of a script's start-up. The platform knows its values by a
 * registered symbol, so these are as good as its own. A test holds them to that.
 */
import type * as Headers from "@effect/platform/Headers"
import type * as HttpBody from "@effect/platform/HttpBody"
import * as FiberRef from "effect/FiberRef"
import * as FiberRefs from "effect/FiberRefs"
import { globalValue } from "effect/GlobalValue"
import * as Inspectable from "effect/Inspectable"
import * as Redacted from "effect/Redacted"

const HEADERS_ID = Symbol.for("@effect/platform/Headers")
const BODY_ID = Symbol.for("@effect/platform/HttpBody")

/** The same FiberRef as `Headers.currentRedactedNames`, whichever of the two modules asks first. */
const redactedNames = () =>
  globalValue("@effect/platform/Headers/currentRedactedNames", () =>
    FiberRef.unsafeMake<ReadonlyArray<string | RegExp>>(["authorization", "cookie", "set-cookie", "x-api-key"])
  )

/** What a logger prints in place of the headers. */
function redact(this: Headers.Headers, fiberRefs: FiberRefs.FiberRefs) {
  const patterns = FiberRefs.getOrDefault(fiberRefs, redactedNames())
  const isSecret = (name: string) =>
    patterns.some((pattern) => (typeof pattern === "string" ? pattern.toLowerCase() === name : pattern.test(name)))
  const shown = Object.entries(this).map(([name, value]) => [name, isSecret(name) ? Redacted.make(value) : value])
  return Object.fromEntries(shown) as Record<string, unknown>
}

const headersPrototype: object = { __proto__: null, [HEADERS_ID]: HEADERS_ID, [Inspectable.symbolRedactable]: redact }

/** For a record whose names are in lower case. */
export const headersOf = (record: Readonly<Record<string, string>>): Headers.Headers =>
  Object.assign(Object.create(headersPrototype), record) as Headers.Headers

export const emptyHeaders = headersOf({})

export const headersFromInput = (input: Headers.Input): Headers.Headers => {
  const headers = Object.create(headersPrototype) as Record<string, unknown>
  if (Symbol.iterator in input) {
    for (const [name, value] of input) headers[name.toLowerCase()] = value
  } else {
    for (const [name, value] of Object.entries(input)) {
      if (value !== undefined) headers[name.toLowerCase()] = Array.isArray(value) ? value.join(", ") : value
    }
  }
  return headers as Headers.Headers
}

class Body extends Inspectable.Class {
  readonly [BODY_ID] = BODY_ID

  constructor(
    readonly _tag: "Raw" | "Uint8Array",
    readonly body: unknown,
    readonly contentType?: string,
    readonly contentLength?: number
  ) {
    super()
  }

  toJSON(): unknown {
    const { _tag, contentLength, contentType } = this
    return { _id: "@effect/platform/HttpBody", _tag, contentType, contentLength }
  }
}

// The compiler cannot see that a registered symbol is the platform's own.
const asHttpBody = (body: Body) => body as unknown as HttpBody.HttpBody

export const rawBody = (body: unknown): HttpBody.HttpBody => asHttpBody(new Body("Raw", body))

const encoder = new TextEncoder()

export const textBody = (text: string, contentType: string): HttpBody.HttpBody => {
  const bytes = encoder.encode(text)
  return asHttpBody(new Body("Uint8Array", bytes, contentType, bytes.length))
}
