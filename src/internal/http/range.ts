import type { Fields, Message } from "./message.js"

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

/** Where a 206's bytes start, and the size of the whole if the origin knows it. */
export const parseContentRange = (headers: Fields): { first: number; size: number | undefined } | undefined => {
  const [, first, size] = /^bytes (\d+)-\d+\/(\d+|\*)$/i.exec(headers["content-range"] ?? "") ?? []
  return first === undefined ? undefined : { first: Number(first), size: size === "*" ? undefined : Number(size) }
}

/** RFC 9110 §13.1.5: a strong ETag, or the date where there is no ETag at all. */
export const ifRangeValidator = ({ etag, "last-modified": modified }: Fields): string | undefined =>
  etag === undefined ? modified : etag.startsWith("W/") ? undefined : etag
