/** Steps' results and rows as JSON, without losing any of them in silence. The functions throw what the item fails with. */
import * as Redacted from "effect/Redacted"
import { types } from "node:util"
import * as Request from "../../Request.js"
import { InvalidRequestError, LimitError } from "../../VolleyError.js"
import { isSurelyRequest } from "../description/isRequest.js"
import { messageOf } from "../description/messageOf.js"
import { WHOLE_BATCH } from "../description/types.js"
import { hasPrivateFields } from "../journal/itemContent.js"

const MAX_RESULT_BYTES = 16 * 1024 * 1024
const MAX_ROWS_BYTES = 256 * 1024 * 1024

const overLimit = (reason: string, limit: string, max: number) =>
  new LimitError({ request: Request.bytes(WHOLE_BATCH), reason, limit, max })

/** JSON writes a Map, a Blob, an Error, a promise and their like as `{}`. */
const refuseHidden = (_: string, value: unknown): unknown => {
  if (typeof value !== "object" || value === null || Array.isArray(value) || types.isTypedArray(value)) return value
  if (Object.keys(value).length > 0) return value
  const kind = Object.prototype.toString.call(value).slice("[object ".length, -1)
  if (kind !== "Object") throw new TypeError(`it holds a ${kind}`)
  if (hasPrivateFields(value)) throw new TypeError("it holds an object that has only private fields")
  return value
}

/** A replacer gets what `toJSON` has given, so the value itself has to be looked up. */
function refuseRedacted(this: Record<string, unknown>, name: string, value: unknown): unknown {
  if (Redacted.isRedacted(this[name])) throw new TypeError("it holds a Redacted, whose value would be lost")
  return value
}

const jsonOf = (what: string, value: unknown, mayRedact: boolean): string => {
  try {
    const json: string | undefined = JSON.stringify(value)
    if (json === undefined) throw new TypeError(`it is of type ${typeof value}`)
    // A replacer makes `stringify` several times slower, so it looks only where something may be missing.
    if (json.includes("{}")) JSON.stringify(value, refuseHidden)
    if (!mayRedact && json.includes("<redacted")) JSON.stringify(value, refuseRedacted)
    return json
  } catch (cause) {
    throw new InvalidRequestError({ reason: `${what} cannot be written as JSON (${messageOf(cause)})`, cause })
  }
}

/** Empty for undefined. */
export const resultJsonOf = (name: string, result: unknown): string => {
  const what = `the result of the step ${JSON.stringify(name)}`
  if (isSurelyRequest(result))
    throw new InvalidRequestError({ reason: `${what} is a Request, which has not been sent` })
  const json = result === undefined ? "" : jsonOf(what, result, false)
  if (Buffer.byteLength(json) <= MAX_RESULT_BYTES) return json
  const reason = `${what} is larger than ${MAX_RESULT_BYTES} bytes; give only what later steps need`
  throw overLimit(reason, "stepResultBytes", MAX_RESULT_BYTES)
}

export const resultOf = (json: string): unknown => (json === "" ? undefined : JSON.parse(json))

export const lineOf = (row: unknown): string => `${jsonOf("a row", row, true)}\n`

export const checkRowsBytes = (bytes: number): void => {
  if (bytes <= MAX_ROWS_BYTES) return
  const reason = `the rows of one item are larger than ${MAX_ROWS_BYTES} bytes; split it into several items`
  throw overLimit(reason, "rowsBytes", MAX_ROWS_BYTES)
}
