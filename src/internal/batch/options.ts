/** Checks the options of `batch` and `forEach`. */
import * as Predicate from "effect/Predicate"
import { resolve } from "node:path"
import { fileURLToPath } from "node:url"
import * as check from "../description/check.js"
import { knownNames } from "../description/unknownOptions.js"
import { JournalTypeId, type SharedJournal } from "../journal/journal.js"
import type { AnyBatchOptions, AnyForEachOptions, BatchProgress } from "./types.js"

const DEFAULT_CONCURRENCY = 64

type OfItem = (item: unknown) => unknown

/** The options that both take, checked. A callback is bound to its object, since it may be a method. */
export interface Checked {
  readonly onError: ((error: unknown, item: unknown) => unknown) | undefined
  readonly onProgress: ((progress: BatchProgress) => unknown) | undefined
  readonly key: OfItem | undefined
  readonly reconcile: OfItem | undefined
  readonly journal: string | SharedJournal | undefined
  readonly resendInDoubt: boolean
  readonly maxConsecutiveFailures: number
  readonly output: string | undefined
}

const shared = {
  onError: 1,
  onProgress: 1,
  journal: 1,
  resendInDoubt: 1,
  key: 1,
  reconcile: 1,
  maxConsecutiveFailures: 1
} as const

export const batchOptions = knownNames<AnyBatchOptions>("a batch", { ...shared, request: 1, onResponse: 1 })
export const forEachOptions = knownNames<AnyForEachOptions>("forEach", { ...shared, concurrency: 1, output: 1 })

const callbackOf = (options: object, name: string): ((...args: ReadonlyArray<unknown>) => unknown) | undefined => {
  const callback: unknown = Reflect.get(options, name)
  if (callback === undefined) return undefined
  if (typeof callback !== "function") throw check.invalid(name, "a function", callback)
  return (...args): unknown => Reflect.apply(callback, options, args)
}

const pathOf = (name: string, given: unknown): string | undefined => {
  if (given === undefined) return undefined
  if (given instanceof URL && given.protocol === "file:") return fileURLToPath(given)
  if (typeof given === "string" && given !== "") return resolve(given)
  throw check.invalid(name, "the path of a file", given)
}

const isSharedJournal = (value: unknown): value is SharedJournal => Predicate.hasProperty(value, JournalTypeId)

const checkShared = (options: AnyBatchOptions | AnyForEachOptions): Checked => ({
  onError: callbackOf(options, "onError"),
  onProgress: callbackOf(options, "onProgress"),
  key: callbackOf(options, "key"),
  reconcile: callbackOf(options, "reconcile"),
  journal: isSharedJournal(options.journal) ? options.journal : pathOf("journal", options.journal),
  resendInDoubt: check.flag("resendInDoubt", options.resendInDoubt ?? false),
  maxConsecutiveFailures: check.count("maxConsecutiveFailures", options.maxConsecutiveFailures ?? Infinity, 1),
  output: undefined
})

export const checkBatchOptions = (options: AnyBatchOptions) => {
  const request = Predicate.isObject(options) ? callbackOf(options, "request") : undefined
  if (request === undefined) throw check.invalid("request", "a function", undefined)
  batchOptions.note(options)
  return { ...checkShared(options), request, onResponse: callbackOf(options, "onResponse") }
}

export const checkForEachOptions = (code: unknown, options: AnyForEachOptions) => {
  if (typeof code !== "function") throw check.invalid("the second argument of forEach", "a function", code)
  if (typeof options !== "object" || options === null) throw check.invalid("the options", "an object", options)
  forEachOptions.note(options)

  const checked = checkShared(options)
  const output = pathOf("output", options.output)
  if (output !== undefined && typeof checked.journal === "object") {
    throw new check.Invalid("output needs a journal in a file; with Redis, save each item's rows in a step")
  }
  if (output !== undefined && output === checked.journal) {
    throw new check.Invalid("output and journal must be two files")
  }
  return { ...checked, output, concurrency: check.count("concurrency", options.concurrency ?? DEFAULT_CONCURRENCY, 1) }
}
