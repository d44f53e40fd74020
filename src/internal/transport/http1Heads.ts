/** Tidies HTTP/1.1 response heads that are allowed, but that undici's parser would refuse. */
import type { Socket } from "node:net"

const CONTENT_LENGTH = /\r\ncontent-length:([^\r\n]*)/gi
const REPEATED_LENGTH = /\ncontent-length:(?:[^\r\n]*,|[^]*\ncontent-length:)/i

/** RFC 9112 §6.3: a length that is repeated is that length. Lengths that differ are left for the parser to refuse. */
const withOneLength = (head: string): string => {
  const values = [...head.matchAll(CONTENT_LENGTH)].flatMap(([, list = ""]) => list.split(",").map((it) => it.trim()))
  return new Set(values).size === 1 ? `${head.replace(CONTENT_LENGTH, "")}\r\ncontent-length: ${values[0]}` : head
}

/**
 * Reads each response's head ahead of the parser, to pass over interim responses (RFC 9110 §15.2) and a repeated
 * length. Call the result before each request.
 */
export const tidyHeads = (socket: Socket, maxHeaderBytes: number): (() => void) => {
  const read = socket.read.bind(socket) as (size?: number) => Buffer | null
  let expected = false
  let held: Buffer | undefined

  const tidy = (bytes: Buffer): Buffer | null => {
    for (let end = bytes.indexOf("\r\n\r\n"); end >= 0; end = bytes.indexOf("\r\n\r\n")) {
      const head = bytes.toString("latin1", 0, end)
      if (!/^HTTP\/1\.\d 1(?!01)\d\d/.test(head)) {
        expected = false
        if (!REPEATED_LENGTH.test(head)) return bytes
        return Buffer.concat([Buffer.from(withOneLength(head), "latin1"), bytes.subarray(end)])
      }
      bytes = bytes.subarray(end + 4)
    }
    // What will never be a head is the parser's to refuse.
    expected = bytes.length <= maxHeaderBytes && "HTTP/".startsWith(bytes.toString("latin1", 0, 5))
    if (!expected || bytes.includes("\n\n")) return bytes
    held = bytes
    return null
  }

  socket.read = (size?: number) => {
    for (let chunk = read(size); chunk !== null; chunk = read(size)) {
      if (!expected) return chunk
      const bytes = held === undefined ? chunk : Buffer.concat([held, chunk])
      held = undefined
      const ready = tidy(bytes)
      if (ready !== null) return ready
    }
    return null
  }
  return () => void (expected = true)
}
