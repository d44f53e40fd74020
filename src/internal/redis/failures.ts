/** Puts Redis's errors in words that say what to do about them. */
import * as Effect from "effect/Effect"
import { CacheError } from "../cache/store.js"
import { messageOf } from "../description/messageOf.js"

/** Within a script, a missing right has no error code of its own, and each version words it differently. */
const DENIED = /\bNOPERM\b|ACL failure|The user executing the script can't/

const describe = (error: unknown): string => {
  if (error instanceof AggregateError) return describe(error.errors[0])
  // Redis repeats the arguments of a command that it does not know, and those of HELLO hold the password.
  return messageOf(error).replace(/, with args.*/s, "")
}

export const makeFailures = (prefix: string) => {
  const advice = `its ACL user needs the keys ~${prefix}:*, the channels &${prefix}:* and the commands in docs/scaling.md`
  let hasReportedDenial = false

  /** The queue logs this as one warning, however many operations fail. */
  const failure = (cause: unknown): CacheError => {
    const text = describe(cause)
    if (!DENIED.test(text)) return new CacheError({ message: `Redis failed (${text})`, cause })
    hasReportedDenial = true
    return new CacheError({ message: `Redis denied access (${text}); ${advice}`, cause })
  }

  /** For an operation whose failure no caller sees. A missing right would otherwise go unnoticed for good. */
  const warnIfDenied = (cause: unknown): Effect.Effect<void> =>
    hasReportedDenial || !DENIED.test(describe(cause)) ? Effect.void : Effect.logWarning(failure(cause).message)

  return { failure, warnIfDenied }
}
