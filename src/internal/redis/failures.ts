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

/** The wrong password, a full memory or disk, and a key of another type. Asking again would not help. */
const REFUSED = /\b(WRONGPASS|NOAUTH|OOM|MISCONF|WRONGTYPE)\b/

export const isRefusal = (error: unknown): boolean => DENIED.test(describe(error)) || REFUSED.test(describe(error))

/** `rights` are those that the ACL user needs besides commands. */
export const explain = (error: unknown, rights: string): string => {
  const text = describe(error)
  if (!DENIED.test(text)) return `Redis failed (${text})`
  return `Redis denied access (${text}); its ACL user needs ${rights} and the commands in docs/scaling.md`
}

export const makeFailures = (prefix: string) => {
  const rights = `the keys ~${prefix}:*, the channels &${prefix}:*`
  let hasReportedDenial = false

  /** The queue logs this as one warning, however many operations fail. */
  const failure = (cause: unknown): CacheError => {
    if (DENIED.test(describe(cause))) hasReportedDenial = true
    return new CacheError({ message: explain(cause, rights), cause })
  }

  /** For an operation whose failure no caller sees. A missing right would otherwise go unnoticed for good. */
  const warnIfDenied = (cause: unknown): Effect.Effect<void> =>
    hasReportedDenial || !DENIED.test(describe(cause)) ? Effect.void : Effect.logWarning(failure(cause).message)

  return { failure, warnIfDenied }
}
