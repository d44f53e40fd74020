import * as Exit from "effect/Exit"
import { andThen } from "../effect/eager.js"
import { messageOf } from "../description/messageOf.js"
import { type Parse, refuse } from "./parser.js"
import { decodeText, explainMismatch } from "./text.js"

/** V8 quotes the text around a syntax error, and a body may hold secrets. */
const withoutExcerpt = (error: unknown): string => messageOf(error).replace(/(, |^)(\.\.\.)?".*/s, "")

export const parseJson: Parse<unknown> = (input) =>
  andThen(decodeText(input, "json"), (text) => {
    try {
      return Exit.succeed<unknown>(JSON.parse(text))
    } catch (error) {
      const cause = new SyntaxError(withoutExcerpt(error))
      const reason = explainMismatch(input, text, "JSON") ?? `the body is not valid JSON (${cause.message})`
      return refuse(input, reason, cause)
    }
  })

const kindOf = (value: unknown): string => (value === null ? "null" : Array.isArray(value) ? "array" : typeof value)

export const parseJsonOfKind =
  <A>(kind: string, is: (value: unknown) => value is A): Parse<A> =>
  (input) =>
    andThen(parseJson(input), (value) =>
      is(value) ? Exit.succeed(value) : refuse(input, `expected a JSON ${kind}, but got JSON of type ${kindOf(value)}`)
    )
