/** Finds out which charset a body is in. */
import { type Fields, mediaType } from "./message.js"

export interface Charset {
  readonly label: string
  /** Where the label came from, in words for an error message. */
  readonly origin: string
  /** The server or the document says so, and may be wrong. */
  readonly isClaim?: boolean
  /** The length of the byte-order mark that shows it. */
  readonly markBytes?: number
}

const startsWith = (body: Uint8Array, bytes: ReadonlyArray<number>): boolean => bytes.every((b, i) => body[i] === b)

const BYTE_ORDER_MARKS: ReadonlyArray<readonly [string, ReadonlyArray<number>]> = [
  ["utf-8", [0xef, 0xbb, 0xbf]],
  ["utf-32le", [0xff, 0xfe, 0, 0]],
  ["utf-32be", [0, 0, 0xfe, 0xff]],
  ["utf-16le", [0xff, 0xfe]],
  ["utf-16be", [0xfe, 0xff]]
]

/** No text starts with NULs among its characters unless it is UTF-16 or UTF-32 (XML 1.0 appendix F, RFC 4627 §3). */
const WIDE: Readonly<Record<string, string>> = {
  x0x0: "utf-16le",
  "0x0x": "utf-16be",
  x000: "utf-32le",
  "000x": "utf-32be"
}

const unmarkedWide = (body: Uint8Array): string | undefined => {
  if (body.length < 4 || body.length % 2 !== 0 || (body[0] !== 0 && body[1] !== 0)) return undefined
  const label = WIDE[[0, 1, 2, 3].map((at) => (body[at] === 0 ? "0" : "x")).join("")]
  // In UTF-16 a character such as U+4E00 has a zero byte too, but its neighbours would not all have one.
  const highest = label === "utf-32le" ? 3 : 0
  const fits = () => body.length % 4 === 0 && body.subarray(0, 64).every((byte, at) => at % 4 !== highest || byte === 0)
  return label?.startsWith("utf-32") && !fits() ? undefined : label
}

const fromContentType = (contentType: string): string | undefined => {
  // Quoted strings are skipped whole, so a "charset" inside another parameter does not count.
  for (const [, name, value] of contentType.matchAll(/;\s*([\w-]+)\s*=\s*("[^"]*"|[^;,]*)/g)) {
    if (name?.toLowerCase() === "charset") return value?.replace(/["']/g, "").trim() || undefined
  }
  return undefined
}

/** The HTML standard's prescan reads this much, wherever in the document that is. */
const PRESCAN_BYTES = 1024
const MAX_HEAD_BYTES = 1024 * 1024

const META_CHARSET = /<meta\s[^>]*?charset\s*=\s*["']?\s*([\w.:-]+)/i

/** A comment, an element whose text is no markup, or the start of any other tag. */
const HTML_TOKEN = /<!--[^]*?(?:-->|$)|<(script|style|title)\b[^]*?(?:<\/\1|$)|<\/?[a-z][^>]*/gi

const latin1 = (body: Uint8Array, maxBytes: number): string =>
  Buffer.from(body.buffer, body.byteOffset, Math.min(body.length, maxBytes)).toString("latin1")

/** Browsers also obey a meta element that comes after the prescan, as long as it is in the head. */
const fromLateMeta = (body: Uint8Array): string | undefined => {
  for (const [token] of latin1(body, MAX_HEAD_BYTES).matchAll(HTML_TOKEN)) {
    if (/^<(\/head|body)(\s|$)/i.test(token)) break
    // The content of a description may well mention a charset.
    const mayDeclare = /^<meta\s/i.test(token) && (/\shttp-equiv\s*=/i.test(token) || !/\scontent\s*=/i.test(token))
    const label = mayDeclare ? META_CHARSET.exec(token.slice(0, PRESCAN_BYTES))?.[1] : undefined
    if (label !== undefined) return label
  }
  return undefined
}

const fromMeta = (start: string, body: Uint8Array): string | undefined => {
  // Without its last tag, which may be cut in the middle of the label.
  const whole = body.length > PRESCAN_BYTES ? start.slice(0, start.lastIndexOf(">") + 1) : start
  return META_CHARSET.exec(whole.replace(/<!--.*?(-->|$)/gs, ""))?.[1] ?? fromLateMeta(body)
}

const fromMarkup = (body: Uint8Array, headers: Fields): Charset | undefined => {
  if (mediaType(headers).endsWith("json")) return undefined
  const start = latin1(body, PRESCAN_BYTES)
  const prolog = /^\s*<\?xml\s[^>]*?encoding\s*=\s*["']([\w.:-]+)["']/.exec(start)?.[1]
  const isHtml = mediaType(headers).includes("html") || /^\s*<(!doctype html|html|head|meta)/i.test(start)
  const label = prolog ?? (isHtml ? fromMeta(start, body) : undefined)
  if (label === undefined) return undefined
  // A declaration that could be read as ASCII is not in UTF-16, whatever it says.
  if (/^utf-?(16|32)/i.test(label)) return undefined
  return {
    label,
    origin: prolog === undefined ? "named by the HTML meta element" : "named by the XML prolog",
    isClaim: true
  }
}

const assumed: Charset = { label: "utf-8", origin: "assumed, since none is declared" }

/** A body's charset: by its byte-order mark, the caller's choice, Content-Type, its own markup, and last UTF-8. */
export const chooseCharset = (body: Uint8Array, headers: Fields, chosen: string | undefined): Charset => {
  const first = body[0] ?? 1
  const marked = first === 0 || first >= 0xef ? BYTE_ORDER_MARKS.find(([, mark]) => startsWith(body, mark)) : undefined
  if (marked !== undefined)
    return { label: marked[0], origin: "shown by the byte-order mark", markBytes: marked[1].length }
  if (chosen !== undefined) return { label: chosen, origin: "set by the parser's charset option" }
  const wide = unmarkedWide(body)
  if (wide !== undefined) return { label: wide, origin: "shown by the first bytes" }
  const contentType = headers["content-type"]
  const declared = contentType?.includes(";") ? fromContentType(contentType) : undefined
  if (declared !== undefined) return { label: declared, origin: "named by Content-Type", isClaim: true }
  // Markup starts with "<" or white space; "{" and "[" come later in ASCII.
  return (first <= 0x3c ? fromMarkup(body, headers) : undefined) ?? assumed
}

const TWO_BYTE_CHARSETS = /gb|big5|jis|euc|ks_?c|949|932|936/i

/**
 * Whether JSON that is valid as UTF-8 is in UTF-8, whatever its label (RFC 8259 §8.1). A few East Asian characters can
 * pass for it by chance, as two-byte sequences that stand in no Latin word.
 */
export const outweighsLabel = (text: string, label: string): boolean =>
  !text.includes("\0") &&
  !text.includes("\x1b") &&
  (!TWO_BYTE_CHARSETS.test(label) ||
    /[\u0800-\uffff]|[a-z][\x80-\u07ff]|[\x80-\u07ff][a-z]/i.test(text) ||
    !/[\x80-\u07ff]/.test(text))
