/** When the rest of a file may be asked for, and whether a response is that rest. */
import type { Answer } from "../../description/answer.js"
import type { Fields } from "../../http/message.js"
import { ifRangeValidator, type Piece } from "../../http/range.js"
import type { Source } from "./partFile.js"

export type Version = Omit<Source, "request">

const TELLING = ["etag", "last-modified", "content-type"]

/** What tells this version of the file from another, or undefined if it could not be resumed. */
export const versionOf = ({ decoded, message: { headers } }: Answer, { size }: Piece): Version | undefined => {
  if (decoded || ifRangeValidator(headers) === undefined) return undefined
  return {
    headers: Object.fromEntries(Object.entries(headers).filter(([name]) => TELLING.includes(name))),
    totalBytes: size
  }
}

/** RFC 9110 §13.1.5: asks for the rest, provided that the file is still the same. */
export const rangeHeaders = (version: Version | undefined, size: number): Fields | undefined => {
  const validator = version && ifRangeValidator(version.headers)
  return validator === undefined || size === 0 ? undefined : { range: `bytes=${size}-`, "if-range": validator }
}

/** Some servers honour Range but ignore If-Range. */
export const continues = (version: Version, size: number, { decoded, message }: Answer, piece: Piece): boolean => {
  const same = (name: string) => message.headers[name] === undefined || message.headers[name] === version.headers[name]
  const sameSize =
    piece.size === undefined ? version.totalBytes !== undefined : piece.size === (version.totalBytes ?? piece.size)
  return piece.first === size && !decoded && sameSize && same("etag") && same("last-modified")
}
