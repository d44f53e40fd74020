import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Redacted from "effect/Redacted"
import { inspect } from "node:util"
import { InvalidRequestError } from "../../VolleyError.js"
import * as Fx from "../effect/index.js"
import type { DurationInput } from "../effect/index.js"
import { flattenParams } from "../http/params.js"
import { plainParam } from "./paramValues.js"

/** Thrown by the checks below, and turned into an `InvalidRequestError` by whoever ran them. */
export class Invalid extends Error {}

export const show = (value: unknown): string =>
  inspect(value, { depth: 0, maxStringLength: 200, breakLength: Infinity })

export const invalid = (name: string, expected: string, value: unknown): Invalid =>
  new Invalid(`${name} must be ${expected}, but is ${show(value)}`)

/** A whole number of at least `least`, or Infinity. */
export const count = (name: string, value: number, least: number): number => {
  if ((Number.isInteger(value) || value === Infinity) && value >= least) return value
  throw invalid(name, `a whole number of at least ${least}`, value)
}

export const oneOf = <T extends string>(name: string, value: T, allowed: ReadonlyArray<T>): T => {
  if (allowed.includes(value)) return value
  throw invalid(name, `one of ${allowed.map((it) => `"${it}"`).join(", ")}`, value)
}

export const millis = (name: string, value: DurationInput): number => {
  // Duration would quietly read a negative number or NaN as zero.
  const negative = typeof value === "number" ? !(value >= 0) : typeof value === "string" && value.startsWith("-")
  const duration = negative ? Option.none() : Fx.toDuration(value)
  if (Option.isSome(duration)) return Duration.toMillis(duration.value)
  throw invalid(name, 'a duration such as 500 or "10 seconds"', value)
}

export const positiveMillis = (name: string, value: DurationInput): number => {
  const result = millis(name, value)
  if (result > 0) return result
  throw invalid(name, "longer than zero", value)
}

/** Runs checks, and gives their result or what they found wrong. */
export const attempt = <A>(checks: () => A): A | Invalid => {
  try {
    return checks()
  } catch (error) {
    if (error instanceof Invalid) return error
    throw error
  }
}

/** Runs the checks of a layer's options. */
export const checked = <A>(checks: () => A): Effect.Effect<A, InvalidRequestError> =>
  Effect.suspend(() => {
    const result = attempt(checks)
    return result instanceof Invalid
      ? Effect.fail(new InvalidRequestError({ reason: result.message }))
      : Effect.succeed(result)
  })

/** What a `Redacted` holds. Any other value is given back as it is. */
export const reveal = (value: unknown): unknown => (Redacted.isRedacted(value) ? Redacted.value(value) : value)

/** Query or form parameters as pairs of text. `onValue` sees each value as it was given, even one that is left out. */
export const params = (
  what: string,
  input: unknown,
  onValue?: (value: unknown, name: string) => void
): ReadonlyArray<readonly [string, string]> => {
  const pairs = flattenParams(input, (value, name) => {
    onValue?.(value, name)
    return plainParam(value)
  })
  if (Array.isArray(pairs)) return pairs
  if (pairs.refused === "") throw new Invalid(`${what} must be a record, or a list of names and values`)
  throw new Invalid(
    `"${pairs.refused}" in ${what} must be text, a number, a boolean, a Date or a URL, or a list or record of those`
  )
}

export const flag = (name: string, value: boolean): boolean => {
  if (typeof value === "boolean") return value
  throw invalid(name, "true or false", value)
}
