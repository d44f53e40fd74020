/** Checks headers before they are sent. */
import * as Redacted from "effect/Redacted"
import * as check from "../description/check.js"
import { isFieldValue, isToken } from "../http/message.js"
import { isCredential } from "../http/sharing.js"

/** Gives the value as text. An error never shows a credential. */
export const checkHeader = (name: string, value: unknown, credentialHeaders: ReadonlyArray<string>): string => {
  if (!isToken(name)) throw check.invalid("a header name", "an HTTP token", name)
  const revealed = check.reveal(value)
  const text = typeof revealed === "number" ? String(revealed) : revealed
  if (typeof text === "string" && isFieldValue(text)) return text
  const expected = "one line of Latin-1 text"
  const advice = typeof text === "string" ? "look for a line break at its end" : `it is of type ${typeof text}`
  throw Redacted.isRedacted(value) || isCredential(name, credentialHeaders)
    ? new check.Invalid(`the header "${name}" must be ${expected}; ${advice}`)
    : check.invalid(`the header "${name}"`, expected, value)
}

/** Gives them by lower-case name, without those that are undefined. */
export const checkHeaders = (headers: object, credentialHeaders: ReadonlyArray<string>): Record<string, string> => {
  const checked: Record<string, string> = {}
  for (const [given, value] of Object.entries(headers)) {
    const name = given.toLowerCase()
    if (value !== undefined) checked[name] = checkHeader(name, value, credentialHeaders)
  }
  return checked
}
