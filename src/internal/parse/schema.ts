import * as Effect from "effect/Effect"
import type { ParseError } from "../../VolleyError.js"
import * as Fx from "../effect/index.js"
import { type Input, refuse } from "./parser.js"

const pathOf = (path: ReadonlyArray<PropertyKey>): string =>
  path.reduce<string>((text, key) => (typeof key === "number" ? `${text}[${key}]` : `${text}.${String(key)}`), "$")

export const decodeWith = <A, I, R>(schema: Fx.Codec<A, I, R>) => {
  const decode = Fx.decoderOf(schema)
  return (value: unknown, input: Input): Effect.Effect<A, ParseError, R> =>
    decode(value, (problems, cause) => {
      const listed = problems.slice(0, 3).map(({ message, path }) => `at ${pathOf(path)}: ${message.slice(0, 200)}`)
      return refuse(input, `the body does not match the schema ${listed.join("; ")}`, cause)
    })
}
