/** Makes the options that a script gives to `batch` or `forEach` fit for the engine, which is written for Effect. */
import * as Predicate from "effect/Predicate"

/** These are effects too, but a script that gives one back, as `(error) => (last = error)` does, means no failure. */
const isData = (result: unknown): boolean =>
  result instanceof Error || Predicate.isTagged(result, "None") || Predicate.isTagged(result, "Left")

const CALLBACKS = ["onResponse", "onError", "onProgress"]

/** A copy without `signal`. The known options are read one by one, since they may be inherited, or be methods. */
export const plainOptions = <O extends object>(options: O, names: object): O => {
  const copy: Record<string, unknown> = { ...options, signal: undefined }
  for (const name of Object.keys(names)) {
    // The options may be missing, which the engine then reports.
    const value: unknown = Reflect.get(options ?? {}, name)
    const call = (...args: ReadonlyArray<unknown>): unknown => {
      const result: unknown = Reflect.apply(value as () => unknown, options, args)
      return CALLBACKS.includes(name) && isData(result) ? undefined : result
    }
    copy[name] = typeof value === "function" ? call : value
  }
  // It has every option of the original, with the same meaning.
  return copy as O
}
