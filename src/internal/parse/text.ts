import type * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type { ParseError } from "../../VolleyError.js"
import { andThen, lazyModule } from "../effect/eager.js"
import { type Charset, chooseCharset, outweighsLabel } from "../http/charset.js"
import { mediaType } from "../http/message.js"
import { type Input, refuse } from "./parser.js"

// Node 20's own TextDecoder reads windows-1252 as Latin-1, and lets bad bytes through in several other encodings.
const encodings = lazyModule(() => import("@exodus/bytes/encoding.js"))

const utf8 = new TextDecoder("utf-8", { fatal: true })

const tryUtf8 = (body: Uint8Array): string | undefined => {
  try {
    return utf8.decode(body)
  } catch {
    return undefined
  }
}

const FIX = "give the right one with Parser.withOptions({ charset })"

/** The Encoding standard leaves UTF-32 out. */
const decodeUtf32 = (body: Uint8Array, littleEndian: boolean): string => {
  const cache = new DataView(body.buffer, body.byteOffset, body.length)
  let text = ""
  for (let at = 0; at < body.length; at += 4) {
    const point = cache.getUint32(at, littleEndian)
    if (point >= 0xd800 && point <= 0xdfff) throw new RangeError("a surrogate is no character")
    text += String.fromCodePoint(point)
  }
  return text
}

// These are written in ASCII, so they would pass for UTF-8 and be misread.
const SEVEN_BIT = /utf-?7|2022|^hz/i

const decodeAs = (
  input: Input,
  body: Uint8Array,
  charset: Charset,
  lossy: boolean
): Effect.Effect<string, ParseError> =>
  andThen(encodings(), ({ normalizeEncoding, TextDecoder }) => {
    const { isClaim, label, origin } = charset
    const isUtf32 = /^utf-?32/i.test(label)
    const encoding = normalizeEncoding(label)
    if (!isUtf32 && (encoding === null || encoding === "replacement")) {
      const text = isClaim && !SEVEN_BIT.test(label) ? tryUtf8(body) : undefined
      return text === undefined
        ? refuse(input, `the charset "${label}" (${origin}) is not supported; ${FIX}`)
        : Exit.succeed(text)
    }
    try {
      if (isUtf32) return Exit.succeed(decodeUtf32(body, /le$/i.test(label) || (!/be$/i.test(label) && body[0] !== 0)))
      return Exit.succeed(
        new TextDecoder(label, { fatal: !lossy, ignoreBOM: charset.markBytes !== undefined }).decode(body)
      )
    } catch (cause) {
      const chosen = input.options.charset
      // The mark outranks the caller's choice only while the bytes bear it out.
      if (charset.markBytes !== undefined && chosen !== undefined) {
        return decodeAs(input, body, { label: chosen, origin: "set by the parser's charset option" }, lossy)
      }
      return refuse(input, `the body's bytes are not valid in the charset ${label} (${origin}); ${FIX}`, cause)
    }
  })

/** Bytes that were never text have no right charset to ask the user for. */
const isBinary = ({ answer: { message } }: Input, charset: Charset): boolean =>
  /^(image|audio|video|font)\/[^+]*$/.test(mediaType(message.headers)) ||
  (charset.label === "utf-8" && message.body.includes(0))

/** Decodes a body, and refuses bytes that do not fit its charset. */
export const decodeText = (input: Input, kind: "text" | "json" | "xml"): Effect.Effect<string, ParseError> => {
  const { body, headers } = input.answer.message
  const charset = chooseCharset(body, headers, input.options.charset)
  const isUtf8 = charset.label === "utf-8" || charset.label === "UTF-8"
  const mayBeUtf8 = isUtf8 || (charset.isClaim && (kind === "json" || mediaType(headers).endsWith("json")))
  const text = mayBeUtf8 ? tryUtf8(body) : undefined
  if (text !== undefined && (isUtf8 || outweighsLabel(text, charset.label))) return Exit.succeed(text)
  const lossy = kind === "text" && (input.options.lossy === true || isBinary(input, charset))
  return decodeAs(input, body.subarray(charset.markBytes), charset, lossy)
}

/** Says what came instead of JSON or XML, where that explains more than the syntax error would. */
export const explainMismatch = ({ answer: { message } }: Input, text: string, format: string): string | undefined => {
  if (text.trim() === "") {
    return `expected ${format}, but the ${message.status} response has an empty body; use Parser.optional to allow that`
  }
  const isHtml =
    /^\s*<(!doctype html|html|head|body)[\s>]/i.test(text) ||
    (format === "JSON" && mediaType(message.headers) === "text/html" && text.trimStart().startsWith("<"))
  return isHtml
    ? `expected ${format}, but got HTML; check the URL, and for a login or error page in between`
    : undefined
}
