/** Effect's own values as query or form parameters. */
import * as BigDecimal from "effect/BigDecimal"
import * as DateTime from "effect/DateTime"
import * as Option from "effect/Option"
import * as Predicate from "effect/Predicate"
import * as Redacted from "effect/Redacted"

/** No parameter can have this value, so the error names the one that does. */
const REFUSED = Symbol("refused")

/** Such as a Duration or an Exit, whose fields are not its value. Those of a `Data` or `Schema` class are. */
const isOpaque = (value: unknown): boolean =>
  Predicate.hasProperty(value, "pipe") && Predicate.hasProperty(value, "toJSON") && typeof value.toJSON === "function"

export const isSecretParam = (value: unknown): boolean =>
  Redacted.isRedacted(value) || (Option.isOption(value) && Option.exists(value, isSecretParam))

/** The plain value that stands for a parameter's. */
export const plainParam = (value: unknown): unknown => {
  if (typeof value !== "object" || value === null) return value
  if (Redacted.isRedacted(value)) return plainParam(Redacted.value(value))
  if (Option.isOption(value)) return plainParam(Option.getOrUndefined(value))
  if (DateTime.isDateTime(value)) return DateTime.toDateUtc(value)
  if (BigDecimal.isBigDecimal(value)) return BigDecimal.format(value)
  // A HashMap, for one, is read as its pairs.
  return isOpaque(value) && !(Symbol.iterator in value) ? REFUSED : value
}
