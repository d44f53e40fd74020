import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Exit from "effect/Exit"
import * as ParseResult from "effect/ParseResult"
import type * as Schema from "effect/Schema"
import type { ParseError } from "../../VolleyError.js"
import { type Input, refuse } from "./parser.js"

const pathOf = (path: ReadonlyArray<PropertyKey>): string =>
  path.reduce<string>((text, key) => (typeof key === "number" ? `${text}[${key}]` : `${text}.${String(key)}`), "$")

const explain = (input: Input, issue: ParseResult.ParseIssue): Effect.Effect<never, ParseError> =>
  Effect.flatMap(ParseResult.ArrayFormatter.formatIssue(issue), (problems) => {
    const listed = problems.slice(0, 3).map(({ message, path }) => `at ${pathOf(path)}: ${message.slice(0, 200)}`)
    return refuse(input, `the body does not match the schema ${listed.join("; ")}`, ParseResult.parseError(issue))
  })

export const decodeWith = <A, I, R>(schema: Schema.Schema<A, I, R>) => {
  const decode = ParseResult.decodeUnknown(schema)
  return (value: unknown, input: Input): Effect.Effect<A, ParseError, R> => {
    const decoded = decode(value)
    // A schema without effects answers with an Either, which can be read on the spot.
    const either = ParseResult.eitherOrUndefined(decoded)
    if (either !== undefined && Either.isRight(either)) return Exit.succeed(either.right)
    return Effect.catchAll(decoded, (issue) => explain(input, issue))
  }
}
