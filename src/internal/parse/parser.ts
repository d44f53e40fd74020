import * as Duration from "effect/Duration"
import * as Exit from "effect/Exit"
import * as Fx from "../effect/index.js"
import { LimitError, ParseError } from "../../VolleyError.js"
import { toRawResponse } from "../description/answer.js"
import type { Input, OnStatusError, Parse, Parser } from "../description/types.js"

export type { Input, Parse }

class ParserImpl<A, E, R> extends Fx.Pipeable {
  constructor(
    readonly parse: Parse<A, E, R>,
    readonly onStatusError: OnStatusError<E, R>,
    readonly problem: Error | undefined
  ) {
    super()
  }
}

const keepStatusError: OnStatusError<never, never> = (error) => Exit.fail(error)

export const makeParser = <A, E = never, R = never>(
  parse: Parse<A, E, R>,
  {
    onStatusError = keepStatusError,
    problem
  }: { readonly onStatusError?: OnStatusError<E, R>; readonly problem?: Error | undefined } = {}
): Parser<A, E, R> =>
  // Parser's one other member exists only in the type, to carry its parameters.
  new ParserImpl(parse, onStatusError, problem) as unknown as Parser<A, E, R>

export const isParser = (value: unknown): boolean => value instanceof ParserImpl

export const factsOf = ({ answer, baseUrl, request }: Input) => ({
  request,
  baseUrl,
  networkTime: Duration.millis(answer.networkMillis)
})

export const refuse = (input: Input, reason: string, cause?: unknown): Exit.Exit<never, ParseError> =>
  Exit.fail(new ParseError({ ...factsOf(input), response: toRawResponse(input.answer), reason, cause }))

/** `what` ends where the limit follows: "the document nests deeper than". */
export const overLimit = (input: Input, what: string, limit: string, max: number, canBeRaised = true) => {
  const advice = canBeRaised ? `raise the ${limit} option to accept it` : "that limit is fixed"
  return Exit.fail(new LimitError({ ...factsOf(input), limit, max, reason: `${what} ${max}; ${advice}` }))
}
