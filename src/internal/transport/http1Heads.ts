/** Tidies HTTP/1.1 response heads that are allowed, but that undici's parser would refuse or misread. */
import type { Socket } from "node:net"
import { trimmed } from "./wire.js"

const END_OF_HEAD = Buffer.from("\r\n\r\n")
const INTERIM = /^HTTP\/1\.\d 1(?!01)\d\d/
const SPACE_AT_LINE_BREAK = /[ \t](\r\n|$)|\n[ \t]/
const CONTENT_LENGTH = /\r\ncontent-length:([^\r\n]*)/gi
const REPEATED_LENGTH = /\ncontent-length:(?:[^\r\n]*,|[^]*\ncontent-length:)/i

/** RFC 9112 §5: a fold in a field reads as a space, and white space at its end is no part of its value. */
const withPlainFields = (head: string): string => {
  if (!SPACE_AT_LINE_BREAK.test(head)) return head
  const [statusLine = "", ...lines] = head.split("\r\n")
  const fields: Array<string> = []
  for (const line of lines) {
    const isFolded = /^[ \t]/.test(line)
    // The status line cannot be folded, so that is left for the parser to refuse.
    if (isFolded && fields.length === 0) return head
    fields.push(trimmed(isFolded ? `${fields.pop()} ${trimmed(line)}` : line))
  }
  return [statusLine, ...fields].join("\r\n")
}

/** RFC 9112 §6.3: a length that is repeated is that length. Lengths that differ are left for the parser to refuse. */
const withOneLength = (head: string): string => {
  if (!REPEATED_LENGTH.test(head)) return head
  const values = [...head.matchAll(CONTENT_LENGTH)].flatMap(([, list = ""]) => list.split(",").map((it) => it.trim()))
  return new Set(values).size === 1 ? `${head.replace(CONTENT_LENGTH, "")}\r\ncontent-length: ${values[0]}` : head
}

/**
 * Reads each response's head ahead of the parser, to mend it and to pass over interim responses (RFC 9110 §15.2).
 * Call the result before each request, with what is to hear of its interim responses.
 */
export const tidyHeads = (socket: Socket, maxHeaderBytes: number): ((onInterim: () => void) => void) => {
  const read = socket.read.bind(socket) as (size?: number) => Buffer | null
  let isHeadExpected = false
  let onInterim = () => {}
  /** The start of a head whose end has not come. */
  let held: Buffer | undefined

  /** Null while more bytes are needed. */
  const tidy = (bytes: Buffer): Buffer | null => {
    for (let end = bytes.indexOf(END_OF_HEAD); end >= 0; end = bytes.indexOf(END_OF_HEAD)) {
      const head = bytes.toString("latin1", 0, end)
      if (!INTERIM.test(head)) {
        isHeadExpected = false
        const mended = withOneLength(withPlainFields(head))
        return mended === head ? bytes : Buffer.concat([Buffer.from(mended, "latin1"), bytes.subarray(end)])
      }
      onInterim()
      bytes = bytes.subarray(end + END_OF_HEAD.length)
    }
    // What will never be a head is the parser's to refuse.
    isHeadExpected = bytes.length <= maxHeaderBytes && "HTTP/".startsWith(bytes.toString("latin1", 0, 5))
    if (!isHeadExpected || bytes.includes("\n\n")) return bytes
    held = bytes
    return null
  }

  socket.read = (size?: number) => {
    for (let chunk = read(size); chunk !== null; chunk = read(size)) {
      if (!isHeadExpected) return chunk
      const bytes = held === undefined ? chunk : Buffer.concat([held, chunk])
      held = undefined
      const ready = tidy(bytes)
      if (ready !== null) return ready
    }
    return null
  }

  return (listener) => {
    isHeadExpected = true
    onInterim = listener
  }
}
