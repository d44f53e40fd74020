import type * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type { ParseError } from "../../VolleyError.js"
import { andThen, lazyModule } from "../eager.js"
import { type Charset, chooseCharset } from "../http/charset.js"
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

const decodeOther = (input: Input, { label, origin }: Charset, lossy: boolean): Effect.Effect<string, ParseError> =>
  andThen(encodings(), ({ normalizeEncoding, TextDecoder }) => {
    const encoding = normalizeEncoding(label)
    if (encoding === null || encoding === "replacement") {
      return refuse(input, `the charset "${label}" (${origin}) is not supported; ${FIX}`)
    }
    try {
      return Exit.succeed(new TextDecoder(encoding, { fatal: !lossy }).decode(input.answer.message.body))
    } catch (cause) {
      return refuse(input, `the body's bytes are not valid in the charset ${label} (${origin}); ${FIX}`, cause)
    }
  })

/** Bytes that were never text have no right charset to ask the user for. */
const isBinary = ({ answer: { message } }: Input, charset: Charset): boolean =>
  /^(image|audio|video|font)\/[^+]*$/.test(mediaType(message.headers)) ||
  (charset.label === "utf-8" && message.body.includes(0))

/** Decodes a body, and refuses bytes that do not fit its charset. */
export const decodeText = (input: Input, kind: "text" | "syntax"): Effect.Effect<string, ParseError> => {
  const { body, headers } = input.answer.message
  const charset = chooseCharset(body, headers, input.options.charset)
  const text = charset.label === "utf-8" || charset.label === "UTF-8" ? tryUtf8(body) : undefined
  if (text !== undefined) return Exit.succeed(text)
  return decodeOther(input, charset, kind === "text" && (input.options.lossy === true || isBinary(input, charset)))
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
