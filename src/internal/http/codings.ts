/** Content codings (RFC 9110 §8.4): which to ask for, and which a response has. */
import * as zlib from "node:zlib"
import { type Fields, mediaType, tokens } from "./message.js"

export type Coding = "gzip" | "x-gzip" | "deflate" | "br" | "zstd"

export const ACCEPT_ENCODING = "gzip, deflate, br"
export const MAX_CODINGS = 5

// Node has zstd from 22.15.
const UNDONE = ["gzip", "x-gzip", "deflate", "br", ...("createZstdDecompress" in zlib ? ["zstd"] : [])]

const isCoding = (name: string): name is Coding => UNDONE.includes(name)

/** Servers put a word for "none", a transfer encoding, a media type or a charset in Content-Encoding. */
const NO_CODING =
  /^(identity|none|null|undefined|false|no|plain|raw|text|binary|[78]bit|chunked|(us-)?ascii|latin-?\d|(utf|iso|windows|cp|euc|gb|big|koi|shift)[-_]?(\d|jis|jp|kr|k$).*|.*[/=].*)$/

/** The codings to undo, outermost first, or undefined if one of them is unknown. */
export const codingsOf = (headers: Fields): Array<Coding> | undefined => {
  const names = tokens(headers["content-encoding"]).filter((name) => !NO_CODING.test(name))
  return names.every(isCoding) ? names.reverse() : undefined
}

/** A caller's Accept-Encoding without what could not be undone, as in headers copied from a browser. */
export const undoable = (offer: string): string => {
  const members = offer.split(",").map((member) => member.trim())
  const kept = members.filter((it) => !/^(zstd|dcb|dcz|sdch|compress)\b/i.test(it) || isCoding(it.slice(0, 4)))
  return kept.length === members.length ? offer : kept.join(", ") || "identity"
}

/** Whether the gzip is the file itself, which Apache and object stores label as a content coding. */
export const isGzipFile = (headers: Fields, names: ReadonlyArray<string>): boolean =>
  /^(x-)?gzip$/i.test(headers["content-encoding"] ?? "") &&
  (/^application\/(x-)?(gzip|gunzip|tgz|gtar|compressed-tar)/.test(mediaType(headers)) ||
    [...names, headers["content-disposition"] ?? ""].some((name) => /\.(gz|tgz|svgz)("|;|$)/i.test(name)))
