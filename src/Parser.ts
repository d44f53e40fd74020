/** How a response's bytes become a value. Each caller runs its own parser, on its own fiber. */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { dual } from "effect/Function"
import * as Option from "effect/Option"
import { toRawResponse } from "./internal/description/answer.js"
import * as check from "./internal/description/check.js"
import type { Options } from "./internal/description/parserOptions.js"
import { knownNames } from "./internal/description/unknownOptions.js"
import type { OnStatusError, Parser } from "./internal/description/types.js"
import * as Fx from "./internal/effect/index.js"
import { andThen } from "./internal/effect/eager.js"
import { parseJson, parseJsonOfKind } from "./internal/parse/json.js"
import { type Input, makeParser } from "./internal/parse/parser.js"
import { type AnySchema, decodeWith, problemWithSchema } from "./internal/parse/schema.js"
import { decodeText } from "./internal/parse/text.js"
import { MAX_XML_DEPTH, parseXml, type XmlElement } from "./internal/parse/xml.js"
import type { RawResponse } from "./Response.js"
import type { StatusError, VolleyError } from "./VolleyError.js"

export type { Options, Parser, XmlElement }

/** A parser of your own. It sees successful responses only; `mapError` sees the others. */
export const make = <A, E = never, R = never>(
  parse: (response: RawResponse) => Effect.Effect<A, E, R>
): Parser<A, E, R> => makeParser((input) => parse(toRawResponse(input.answer)))

/** The exact bytes, in an array of the caller's own. */
export const bytes: Parser<Uint8Array> = makeParser((input) => Exit.succeed(new Uint8Array(input.answer.message.body)))

/** Ignores the body. */
export const discard: Parser<void> = makeParser(() => Exit.void)

/** Text, in the charset of the byte-order mark, Content-Type, the XML prolog or HTML meta, or else UTF-8. */
export const text: Parser<string> = makeParser<string>((input) => decodeText(input, "text"))

/** Any JSON value. An empty body is an error; see `optional`. */
export const json: Parser<unknown> = makeParser(parseJson)

/** JSON that must be an object. */
export const jsonObject: Parser<Record<string, unknown>> = makeParser(
  parseJsonOfKind(
    "object",
    (value): value is Record<string, unknown> => typeof value === "object" && value !== null && !Array.isArray(value)
  )
)

/** JSON that must be an array. */
export const jsonArray: Parser<Array<unknown>> = makeParser(parseJsonOfKind<Array<unknown>>("array", Array.isArray))

/** The root element of a well-formed XML document. It may use its own internal entities, and HTML's. */
export const xml: Parser<XmlElement> = makeParser(parseXml)

const chain = <A, E, R, B, E2, R2>(
  self: Parser<A, E, R>,
  next: (value: A, input: Input) => Effect.Effect<B, E2 | VolleyError, R2>
): Parser<B, E | E2, R | R2> =>
  makeParser<B, E | E2, R | R2>((input) => andThen(self.parse(input), (a) => next(a, input)), self)

/** Transforms the parsed value. */
export const map: {
  <A, B>(f: (value: A) => B): <E, R>(self: Parser<A, E, R>) => Parser<B, E, R>
  <A, E, R, B>(self: Parser<A, E, R>, f: (value: A) => B): Parser<B, E, R>
} = dual(2, <A, E, R, B>(self: Parser<A, E, R>, f: (value: A) => B) => chain(self, (a) => Exit.succeed(f(a))))

/** Transforms the parsed value with an effect, whose error and requirements join the request's. */
export const mapEffect: {
  <A, B, E2, R2>(f: (value: A) => Effect.Effect<B, E2, R2>): <E, R>(self: Parser<A, E, R>) => Parser<B, E | E2, R | R2>
  <A, E, R, B, E2, R2>(self: Parser<A, E, R>, f: (value: A) => Effect.Effect<B, E2, R2>): Parser<B, E | E2, R | R2>
} = dual(2, <A, E, R, B, E2, R2>(self: Parser<A, E, R>, f: (value: A) => Effect.Effect<B, E2, R2>) =>
  chain(self, (a) => f(a))
)

/**
 * Decodes the parsed value with one of Effect's Schemas, or a Standard Schema such as zod's or valibot's. A mismatch is a
 * `ParseError` that names the path.
 */
export const decode: {
  <B, I = unknown, R2 = never>(schema: AnySchema<B, I, R2>): <A, E, R>(self: Parser<A, E, R>) => Parser<B, E, R | R2>
  <A, E, R, B, I = unknown, R2 = never>(self: Parser<A, E, R>, schema: AnySchema<B, I, R2>): Parser<B, E, R | R2>
} = dual(2, <A, E, R, B, I, R2>(self: Parser<A, E, R>, schema: AnySchema<B, I, R2>) =>
  makeParser<B, E, R | R2>(chain<A, E, R, B, never, R2>(self, decodeWith(schema)).parse, {
    onStatusError: self.onStatusError,
    problem: self.problem ?? problemWithSchema(schema)
  })
)

/** JSON that a schema checks and decodes, as `decode` does. */
export const schemaJson = <A, I = unknown, R = never>(schema: AnySchema<A, I, R>): Parser<A, never, R> =>
  decode(json, schema)

/** White space, or part of a byte-order mark or of a wide space. */
const isBlank = (byte: number): boolean => [0, 9, 10, 13, 32, 0xbb, 0xbf, 0xef, 0xfe, 0xff].includes(byte)

/** An empty body, as of a 204, is `Option.none`, and so is a blank one that the parser refuses. */
export const optional = <A, E, R>(self: Parser<A, E, R>): Parser<Option.Option<A>, E, R> => {
  const some = map(self, Option.some)
  return makeParser<Option.Option<A>, E, R>((input) => {
    const { body } = input.answer.message
    if (body.length === 0) return Exit.succeed(Option.none())
    return body.every(isBlank) ? Effect.orElseSucceed(some.parse(input), Option.none) : some.parse(input)
  }, self)
}

/** Hands `next` the status errors that the parser has not already turned into something else. */
const chainErrors = <A, E, R, E2, R2>(
  self: Parser<A, E, R>,
  next: OnStatusError<E2, R2>,
  problem?: Error
): Parser<A, E | E2, R | R2> =>
  makeParser<A, E | E2, R | R2>(self.parse, {
    problem: self.problem ?? problem,
    onStatusError: (error, input) =>
      Fx.catchAll(self.onStatusError(error, input), (inner): Effect.Effect<never, E | E2 | VolleyError, R2> =>
        inner === error ? next(error, input) : Effect.fail(inner)
      )
  })

type Mapped<T> = T extends Effect.Effect<infer A, infer E, unknown> ? A | E : T
type Needs<T> = T extends Effect.Effect<unknown, unknown, infer R> ? R : never

/**
 * Turns an error response into an error of your own, once retries are over. `f` returns that error, or an effect that
 * gives or fails with it. Return the error that it was given to leave that one as it is.
 */
export const mapError: {
  <T>(f: (error: StatusError) => T): <A, E, R>(self: Parser<A, E, R>) => Parser<A, E | Mapped<T>, R | Needs<T>>
  <A, E, R, T>(self: Parser<A, E, R>, f: (error: StatusError) => T): Parser<A, E | Mapped<T>, R | Needs<T>>
} = dual(2, <A, E, R>(self: Parser<A, E, R>, f: (error: StatusError) => unknown) =>
  chainErrors<A, E, R, unknown, unknown>(self, (error) => {
    const mapped = f(error)
    return Effect.isEffect(mapped) ? Effect.flatMap(mapped, Effect.fail) : Effect.fail(mapped)
  })
)

/**
 * An error response whose JSON fits the schema fails with the decoded value, once retries are over. Any other keeps its
 * status error. Apply it again for each further kind of error: the first schema that fits wins.
 */
export const errorSchema: {
  <E2, I = unknown, R2 = never>(
    schema: AnySchema<E2, I, R2>
  ): <A, E, R>(self: Parser<A, E, R>) => Parser<A, E | E2, R | R2>
  <A, E, R, E2, I = unknown, R2 = never>(self: Parser<A, E, R>, schema: AnySchema<E2, I, R2>): Parser<A, E | E2, R | R2>
} = dual(2, <A, E, R, E2, I, R2>(self: Parser<A, E, R>, schema: AnySchema<E2, I, R2>) => {
  const errorBody = schemaJson(schema)
  const failWithBody: OnStatusError<E2, R2> = (error, input) =>
    Effect.matchEffect(errorBody.parse(input), {
      onSuccess: (decoded) => Effect.fail(decoded),
      onFailure: () => Effect.fail(error)
    })
  return chainErrors(self, failWithBody, errorBody.problem)
})

const known = knownNames<Options>("a parser", { charset: 1, lossy: 1, maxXmlDepth: 1 })

const problemWith = (options: Options): check.Invalid | undefined => {
  known.note(options)
  const { charset, maxXmlDepth = 1 } = options
  if (charset !== undefined && typeof charset !== "string") return check.invalid("charset", "a string", charset)
  return Number.isInteger(maxXmlDepth) && maxXmlDepth >= 1 && maxXmlDepth <= MAX_XML_DEPTH
    ? undefined
    : check.invalid("maxXmlDepth", `a whole number from 1 to ${MAX_XML_DEPTH}`, maxXmlDepth)
}

/** The options of an outer `withOptions` win over those of an inner one. */
const withDefaults = (input: Input, options: Options): Input => ({
  ...input,
  options: { ...options, ...input.options }
})

/** Sets the charset and limits of the text, JSON or XML parser inside this one. */
export const withOptions: {
  (options: Options): <A, E, R>(self: Parser<A, E, R>) => Parser<A, E, R>
  <A, E, R>(self: Parser<A, E, R>, options: Options): Parser<A, E, R>
} = dual(2, <A, E, R>(self: Parser<A, E, R>, options: Options) =>
  makeParser<A, E, R>((input) => self.parse(withDefaults(input, options)), {
    onStatusError: (error, input) => self.onStatusError(error, withDefaults(input, options)),
    problem: self.problem ?? problemWith(options)
  })
)
