/** Decodes a parsed value with one of Effect's Schemas, or with a Standard Schema such as zod's or valibot's. */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Predicate from "effect/Predicate"
import type { ParseError } from "../../VolleyError.js"
import * as check from "../description/check.js"
import * as Fx from "../effect/index.js"
import { type Input, refuse } from "./parser.js"

interface Issue {
  readonly message: string
  readonly path?: ReadonlyArray<PropertyKey | { readonly key: PropertyKey }> | undefined
}

type Validated<A> = { readonly value: A; readonly issues?: undefined } | { readonly issues: ReadonlyArray<Issue> }

/** The part of version 1 of Standard Schema (https://standardschema.dev) that is used here. */
interface StandardSchema<A> {
  readonly "~standard": {
    readonly version: 1
    readonly vendor: string
    readonly validate: (value: unknown) => Validated<A> | Promise<Validated<A>>
  }
}

/** One of Effect's Schemas, or a Standard Schema, that decodes to an `A`. */
export type AnySchema<A, I, R> = Fx.Codec<A, I, R> | StandardSchema<A>

type Decode<A, R> = (value: unknown, input: Input) => Effect.Effect<A, ParseError, R>

const MAX_LISTED_ISSUES = 3

const describeIssue = ({ message, path = [] }: Issue): string => {
  const keys = path.map((step) => (typeof step === "object" ? step.key : step))
  const steps = keys.map((key) => (typeof key === "number" ? `[${key}]` : `.${String(key)}`))
  // Keys and messages may quote the body, whose line breaks must not split a log line.
  return `at $${steps.join("")}: ${message.slice(0, 200)}`.replace(/[\p{Cc}\u2028\u2029]+/gu, " ")
}

const mismatch = (input: Input, issues: ReadonlyArray<Issue>, cause: unknown) => {
  const listed = [...issues].slice(0, MAX_LISTED_ISSUES).map(describeIssue)
  return refuse(input, `the body does not match the schema ${listed.join("; ")}`, cause)
}

const decodeStandard =
  <A>(schema: StandardSchema<A>): Decode<A, never> =>
  (value, input) => {
    const conclude = (result: Validated<A>): Exit.Exit<A, ParseError> =>
      result.issues === undefined ? Exit.succeed(result.value) : mismatch(input, result.issues, result.issues)
    const result = schema["~standard"].validate(value)
    if (!Predicate.isPromiseLike(result)) return conclude(result)
    return Effect.flatMap(
      Effect.promise(() => result),
      conclude
    )
  }

const isCodec = (schema: unknown): boolean => Predicate.hasProperty(schema, "ast")

/** A Schema of Effect's may be a Standard Schema as well. Its own decoder gives the better `cause`. */
const isStandard = <A, I, R>(schema: AnySchema<A, I, R>): schema is StandardSchema<A> =>
  Predicate.hasProperty(schema, "~standard") &&
  !(isCodec(schema) && Predicate.hasProperty(schema["~standard"], "vendor") && schema["~standard"].vendor === "effect")

/** What is wrong with something that was given as a schema. */
export const problemWithSchema = <A, I, R>(schema: AnySchema<A, I, R>): check.Invalid | undefined =>
  isStandard(schema) || isCodec(schema)
    ? undefined
    : check.invalid("the schema", "one of Effect's Schemas or a Standard Schema", schema)

export const decodeWith = <A, I, R>(schema: AnySchema<A, I, R>): Decode<A, R> => {
  if (isStandard(schema)) return decodeStandard(schema)
  // A request with such a schema fails before it is sent.
  if (!isCodec(schema)) return () => Exit.die(problemWithSchema(schema))
  const decode = Fx.decoderOf(schema)
  return (value, input) => decode(value, (issues, cause) => mismatch(input, issues, cause))
}
