/** Reads an API's own short reason for an error: from problem details (RFC 9457), or from the usual fields of its JSON. */
import { type Fields, type Message, mediaType } from "./message.js"

const MAX_BODY_BYTES = 64 * 1024
const MAX_REASON_LENGTH = 120

/** In the order in which they are looked at. Each may hold the text, or an object or a list that does. */
const REASON_FIELDS = [
  "message",
  "Message",
  "error_description",
  "error_message",
  "errorMessage",
  "errorMessages",
  "msg",
  "detail",
  "error",
  "errors",
  "reason"
]

const MAX_DEPTH = 4

const PUBLIC_HEADER = /^(accept|accept-.*|content-.*|user-agent|host)$/

/** A shorter value is no secret, and hiding it would garble ordinary words. */
const MIN_SECRET_LENGTH = 4

const parseOrSkip = (body: Uint8Array): unknown => {
  try {
    return JSON.parse(new TextDecoder().decode(body))
  } catch {
    return undefined
  }
}

const textIn = (value: unknown, fields: ReadonlyArray<string>, depth = 0): string | undefined => {
  if (typeof value === "string") return value.trim() === "" ? undefined : value
  if (typeof value !== "object" || value === null || depth > MAX_DEPTH) return undefined
  if (Array.isArray(value)) return textIn(value[0], fields, depth + 1)
  for (const field of fields) {
    const text = textIn(Reflect.get(value, field), fields, depth + 1)
    if (text !== undefined) return text
  }
  return undefined
}

/** The values in a request's query and headers, longest first. An API may quote any of them back. */
const secretsOf = (url: string, headers: Fields): Array<string> => {
  const { search, searchParams } = new URL(url)
  const asSent = search.split("&").map((parameter) => parameter.slice(parameter.indexOf("=") + 1))
  const inHeaders = Object.entries(headers)
    .filter(([name]) => !PUBLIC_HEADER.test(name))
    .flatMap(([, value]) => value.split(/[\s;,=]+/))
  return [...searchParams.values(), ...asSent, ...inHeaders]
    .filter((secret) => secret.length >= MIN_SECRET_LENGTH)
    .sort((a, b) => b.length - a.length)
}

const shortened = (text: string): string => {
  const characters = [...text.replace(/[\s\p{Cc}\p{Bidi_Control}]+/gu, " ").trim()]
  const shown = characters.slice(0, MAX_REASON_LENGTH).join("")
  return characters.length > MAX_REASON_LENGTH ? `${shown}…` : shown
}

const givenReason = ({ body, headers, status }: Message): string | undefined => {
  const type = mediaType(headers)
  if (!type.includes("json") || body.length > MAX_BODY_BYTES) return undefined
  const json = parseOrSkip(body)
  // RFC 9457 §3.1.3: the title is the same for every occurrence, where the detail may quote the request's body.
  const title = type === "application/problem+json" ? textIn(json, ["title"], MAX_DEPTH) : undefined
  return title ?? (status < 500 ? textIn(json, REASON_FIELDS) : undefined)
}

/** The reason, shortened and on one line, without whatever it quotes of the request's query and headers. */
export const reasonOf = (message: Message, url: string, requestHeaders: Fields): string | undefined => {
  let reason = givenReason(message)
  if (reason === undefined) return undefined
  for (const secret of secretsOf(url, requestHeaders)) reason = reason.replaceAll(secret, "…")
  return shortened(reason) || undefined
}
