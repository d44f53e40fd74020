import type { Fields, Head, Message } from "./message.js"

/** The 206 that a whole response gives for one byte range (RFC 9110 §14). Anything else is left to the origin. */
export const sliceRange = (whole: Message, range: string): Message | undefined => {
  const [, from = "", to = ""] = /^bytes=(\d*)-(\d*)$/i.exec(range) ?? []
  const size = whole.body.length
  if (whole.status !== 200 || (from === "" && to === "")) return undefined
  const first = from === "" ? Math.max(0, size - Number(to)) : Number(from)
  const last = from === "" || to === "" ? size - 1 : Math.min(Number(to), size - 1)
  if (first > last) return undefined
  return {
    status: 206,
    statusText: "Partial Content",
    headers: {
      ...whole.headers,
      "content-range": `bytes ${first}-${last}/${size}`,
      "content-length": String(last - first + 1)
    },
    setCookies: whole.setCookies,
    body: whole.body.subarray(first, last + 1)
  }
}

/** The bytes that a response holds of a file: from `first` up to but not including `end`. */
export interface Piece {
  readonly first: number
  readonly end: number | undefined
  /** Of the whole file, if the origin says. */
  readonly size: number | undefined
}

/** RFC 9110 §14.4. Some origins label a piece 200, so Content-Range counts there too. Undefined if it makes no sense. */
export const pieceOf = ({ headers, status }: Head): Piece | undefined => {
  const length = /^\d+$/.test(headers["content-length"] ?? "") ? Number(headers["content-length"]) : undefined
  const [, from, to, of] = /^bytes[ =](\d+)-(\d+)\/(\d+|\*)$/i.exec(headers["content-range"] ?? "") ?? []
  const size = of === undefined || of === "*" ? undefined : Number(of)
  // A 200 of the full length is the file, whatever range it echoes.
  if (status !== 206 && (from === undefined || (length !== undefined && length === size)))
    return { first: 0, end: length, size: length }
  const first = Number(from)
  const end = Number(to) + 1
  return first < end && end <= (size ?? end) && (length ?? end - first) === end - first
    ? { first, end, size }
    : undefined
}

/** RFC 9110 §13.1.5: a strong ETag, or the date where there is no ETag at all. */
export const ifRangeValidator = ({ etag, "last-modified": modified }: Fields): string | undefined =>
  etag === undefined ? modified : etag.startsWith("W/") ? undefined : etag
