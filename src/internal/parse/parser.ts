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

export const makeParser = <A, E = never, R = never>(
  parse: Parse<A, E, R>,
  {
    onStatusError = Exit.fail,
    problem
  }: { readonly onStatusError?: OnStatusError<E, R>; readonly problem?: Error | undefined } = {}
): Parser<A, E, R> =>
  // Parser's one other member exists only in the type, to carry its parameters.
  new ParserImpl(parse, onStatusError, problem) as unknown as Parser<A, E, R>

export const isParser = (value: unknown): boolean => value instanceof ParserImpl

export const refuse = ({ answer, request }: Input, reason: string, cause?: unknown): Exit.Exit<never, ParseError> =>
  Exit.fail(
    new ParseError({
      request,
      response: toRawResponse(answer),
      reason,
      cause,
      networkTime: Duration.millis(answer.networkMillis)
    })
  )

/** `what` ends where the limit follows: "the document nests deeper than". */
export const overLimit = ({ answer, request }: Input, what: string, limit: string, max: number, canBeRaised = true) =>
  Exit.fail(
    new LimitError({
      request,
      limit,
      max,
      reason: `${what} ${max}; ${canBeRaised ? `raise the ${limit} option to accept it` : "that limit is fixed"}`,
      networkTime: Duration.millis(answer.networkMillis)
    })
  )
