/** Checks the user's Authenticator, and fills in its defaults. */
import * as Effect from "effect/Effect"
import type { Authenticator } from "../../Authenticator.js"
import * as check from "../description/check.js"
import { knownNames } from "../description/unknownOptions.js"
import { isToken } from "../http/message.js"
import { parseHttpUrl, redactUrl } from "../http/url.js"

/** An Authenticator, checked and with its defaults. */
export interface Auth extends Pick<Authenticator, "getToken" | "invalidateToken"> {
  readonly origins: ReadonlySet<string>
  readonly header: string
  /** What goes before the token in the header. */
  readonly prefix: string
}

/** One fetch's result. Two are the same token only if they are the same object. */
export interface Token {
  readonly value: string
  /** How many tokens the queue has fetched, with this one. */
  readonly serial: number
}

const originOf = (text: string): string => {
  const url = parseHttpUrl(text)
  // A path would suggest a narrower scope than the token really has.
  if (url?.pathname === "/") return url.origin
  throw check.invalid("authenticator.origins", 'origins such as "https://api.example.com"', redactUrl(String(text)))
}

const known = knownNames<Authenticator>("the authenticator", {
  origins: 1,
  getToken: 1,
  invalidateToken: 1,
  header: 1,
  scheme: 1
})

export const checkAuthenticator = (authenticator: Authenticator): Auth => {
  const { getToken, invalidateToken, origins } = authenticator
  // An instance of the user's own class may have any fields.
  if (Object.getPrototypeOf(authenticator) === Object.prototype) known.note(authenticator)
  if (!Array.isArray(origins)) throw check.invalid("authenticator.origins", "a list of origins", origins)
  if (!Effect.isEffect(getToken)) throw new check.Invalid("authenticator.getToken must be an Effect")
  const header = String(authenticator.header ?? "authorization").toLowerCase()
  if (!isToken(header)) throw check.invalid("authenticator.header", "a header name", header)
  const scheme = authenticator.scheme ?? (header === "authorization" ? "Bearer" : "")
  if (scheme !== "" && !isToken(scheme)) throw check.invalid("authenticator.scheme", "one word", scheme)
  return { getToken, invalidateToken, origins: new Set(origins.map(originOf)), header, prefix: scheme && `${scheme} ` }
}
