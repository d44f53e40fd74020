/** Reads problem details (RFC 9457), the standard form of an error's body. */
import { type Message, mediaType } from "./message.js"

const MAX_BODY_BYTES = 64 * 1024
const MAX_TITLE_LENGTH = 120

const parseOrSkip = (body: Uint8Array): unknown => {
  try {
    return JSON.parse(new TextDecoder().decode(body))
  } catch {
    return undefined
  }
}

/**
 * The problem's `title`, shortened and on one line. By §3.1.3 it is the same for every occurrence, so it is safe to log,
 * where `detail` may quote what the request sent.
 */
export const problemTitle = ({ body, headers }: Message): string | undefined => {
  if (mediaType(headers) !== "application/problem+json" || body.length > MAX_BODY_BYTES) return undefined
  const problem = parseOrSkip(body)
  const title = typeof problem === "object" && problem !== null && "title" in problem ? problem.title : undefined
  if (typeof title !== "string") return undefined
  const characters = [...title.replace(/[\s\p{Cc}\p{Bidi_Control}]+/gu, " ").trim()]
  if (characters.length === 0) return undefined
  const shown = characters.slice(0, MAX_TITLE_LENGTH).join("")
  return characters.length > MAX_TITLE_LENGTH ? `${shown}…` : shown
}
