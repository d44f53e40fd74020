/** Header fields by lower-case name. Repeated fields are joined with ", " (RFC 9110 §5.3). */
export type Fields = Readonly<Record<string, string>>

/** A response up to its body. */
export interface Head {
  readonly status: number
  readonly statusText: string
  readonly headers: Fields
  /** Each Set-Cookie line on its own: they are the one field that cannot be split again once joined. */
  readonly setCookies: ReadonlyArray<string>
}

/** A whole response, its content coding removed. */
export interface Message extends Head {
  readonly body: Uint8Array
}

/** A response as a cache keeps it. */
export interface StoredResponse extends Message {
  readonly requestedAt: number
  readonly receivedAt: number
  /** A digest of the request headers that Vary names; empty when it names none. */
  readonly variant: string
  /** It answered a HEAD, so it has no body to give a GET. */
  readonly headOnly: boolean
  /** Softly invalidated: no longer fresh, whatever its headers say. */
  readonly invalidated: boolean
}

export const noBytes: Uint8Array = new Uint8Array(0)

/** Reads a field whose name came from outside, and so may be "constructor". */
export const field = (fields: Fields, name: string): string | undefined =>
  Object.hasOwn(fields, name) ? fields[name] : undefined

/** The lower-case members of a comma-separated list of tokens. */
export const tokens = (value: string | undefined): Array<string> =>
  value === undefined
    ? []
    : value
        .split(",")
        .map((token) => token.trim().toLowerCase())
        .filter((token) => token !== "")

export const without = (fields: Fields, drop: (name: string) => boolean): Record<string, string> => {
  const kept: Record<string, string> = {}
  for (const name in fields) {
    const value = fields[name]
    if (value !== undefined && !drop(name)) kept[name] = value
  }
  return kept
}

/** A copy with more fields. On Node 20 a spread that adds a field takes a microsecond, and makes a new hidden class. */
export const withFields = (fields: Fields, more?: Fields): Record<string, string> => Object.assign({}, fields, more)

export const mediaType = (headers: Fields): string => headers["content-type"]?.split(";")[0]?.trim().toLowerCase() ?? ""

/** RFC 9110 §5.6.2 */
export const isToken = (text: string): boolean => /^[!#$%&'*+.^_`|~\w-]+$/.test(text)

/** RFC 9110 §5.5 */
export const isFieldValue = (text: string): boolean => !/[^\t\x20-\x7e\x80-\xff]/.test(text)

export const isRead = (method: string): boolean => method === "GET" || method === "HEAD"

/** RFC 9110 §9.2.1 */
export const isSafe = (method: string): boolean => isRead(method) || method === "OPTIONS" || method === "TRACE"

/** RFC 9110 §9.2.2 */
export const isIdempotent = (method: string): boolean => isSafe(method) || method === "PUT" || method === "DELETE"

/** RFC 9110 §6.4.1 */
export const hasContent = (method: string, status: number): boolean =>
  method !== "HEAD" && status !== 204 && status !== 205 && status !== 304

export const sameBytes = (a: Uint8Array, b: Uint8Array): boolean => a === b || Buffer.compare(a, b) === 0
