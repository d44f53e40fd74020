/** The terms in which HTTP/1.1 and HTTP/2 carry an exchange alike. */

/** By lower-case name, with an array for a repeated field. */
export type Lines = Readonly<Record<string, string | ReadonlyArray<string> | undefined>>

export interface WireRequest {
  readonly origin: string
  readonly path: string
  readonly method: string
  readonly headers: Lines
  readonly body: Uint8Array | AsyncIterable<Uint8Array> | undefined
}

/** Hears one response. `onEnd` or `onError` comes last, and nothing comes after an abort. */
export interface Listener {
  /** A 1xx response has come, which shows that the origin is at work. */
  readonly onInterim: () => void
  /** Gets what gives the request up and returns true, unless it is on a connection or has been. */
  readonly onQueued?: ((withdraw: () => boolean) => void) | undefined
  onHead(status: number, headers: Lines, statusText: string): void
  /** False asks for no more until `resume`. */
  onData(chunk: Uint8Array): boolean
  onEnd(trailers: Lines): void
  /** `sent` is false if the origin cannot have acted on the request. */
  onError(error: unknown, sent: boolean): void
}

export interface Control {
  resume(): void
  abort(): void
}

/** A listener as a connection sees it. */
export interface Recipient extends Listener {
  /** The peer did not process it. `excused` if that cannot go on for ever, as when it did take earlier requests. */
  onUnprocessed(error: unknown, excused: boolean): void
}

export interface Connection {
  /** Whether it can take a request: "soon" while it waits for the peer's settings, or for a sign of life. */
  room(): "now" | "soon" | "none"
  /** Calls the recipient only after it has returned, unless the request cannot be sent at all. */
  send(request: WireRequest, recipient: Recipient): Control
  /** It takes no more requests, and closes once those under way have ended. */
  retire(): void
  readonly destroy: () => void
}

/** What a connection tells its pool. */
export interface Owner {
  readonly maxHeaderBytes: number
  onRoom(connection: Connection): void
  onClose(connection: Connection): void
  /** RFC 9113 §7: the origin has asked for HTTP/1.1 in place of HTTP/2. */
  onHttp1Required(): void
}

/** Unless an HTTP/1.1 origin names a time of its own. Node's servers close after five seconds. */
export const IDLE_MILLIS = 4000

export const coded = (code: string, message: string): Error => Object.assign(new Error(message), { code })

const isBlank = (character: string | undefined) => character === " " || character === "\t"

/** RFC 9110 §5.5: spaces and tabs around a field's value are no part of it. `trim` would take the byte 0xA0 too. */
export const trimmed = (value: string): string => {
  let start = 0
  let end = value.length
  while (isBlank(value[start])) start++
  while (end > start && isBlank(value[end - 1])) end--
  return value.slice(start, end)
}

/** Gathers a flat list of names and values. */
export const linesOf = (flat: ReadonlyArray<string>): Lines => {
  const lines: Record<string, string | Array<string>> = {}
  for (let at = 0; at < flat.length; at += 2) {
    const name = flat[at]?.toLowerCase() ?? ""
    const value = trimmed(flat[at + 1] ?? "")
    if (!name.startsWith(":")) lines[name] = Object.hasOwn(lines, name) ? [lines[name] ?? [], value].flat() : value
  }
  return lines
}
