/** Reads a batch's items from an Iterable, an AsyncIterable or a Stream. */
import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import type * as Scope from "effect/Scope"
import { EventEmitter } from "node:events"
import { atMost } from "../concurrency/realTime.js"
import * as check from "../description/check.js"
import * as Fx from "../effect/index.js"
import type { BatchItems } from "./types.js"

/** A generator closes only after the item that it is waiting for, which may never come. */
const MAX_CLOSE_MILLIS = 1000

type OnItem = (item: unknown) => Effect.Effect<void, unknown>

export interface Source {
  readonly total: number | undefined
  /** `atEnd` runs after the last item, before a Stream's scope closes. */
  readonly forEach: (onItem: OnItem, atEnd: Effect.Effect<void, unknown>) => Effect.Effect<void, unknown>
}

const isAsyncIterable = (value: unknown): value is AsyncIterable<unknown> =>
  Predicate.hasProperty(value, Symbol.asyncIterator)

/** A Node stream that fails before its first item is asked for would end the process. Its iterator throws the error. */
const asyncIteratorOf = <Item>(items: AsyncIterable<Item>): AsyncIterator<Item> => {
  if (Predicate.hasProperty(items, "errored") && items instanceof EventEmitter) items.on("error", () => {})
  return items[Symbol.asyncIterator]()
}

const sizeOf = (items: object): number | undefined => {
  const size = "length" in items ? items.length : "size" in items ? items.size : undefined
  return typeof size === "number" ? size : undefined
}

const fromIterator = (iterator: Iterator<unknown> | AsyncIterator<unknown>, total: number | undefined) =>
  Effect.gen(function* () {
    const close = Effect.exit(Effect.promise(async () => iterator.return?.()))
    let hasEnded = false
    yield* Effect.addFinalizer(() => (hasEnded ? Effect.void : atMost(close, MAX_CLOSE_MILLIS)))

    const forEach: Source["forEach"] = (onItem, atEnd) =>
      Effect.gen(function* () {
        while (!hasEnded) {
          const next = iterator.next()
          const step = Predicate.isPromiseLike(next) ? yield* Effect.promise(() => next) : next
          if (step.done === true) hasEnded = true
          else yield* onItem(step.value)
        }
        yield* atEnd
      })
    return { total, forEach }
  })

/** A source such as `readline` drops the items that come before it is asked, so it must be asked before any wait. */
export const startIterating = <Item, E>(items: BatchItems<Item, E>): BatchItems<Item, E> => {
  if (!isAsyncIterable(items)) return items
  const iterator = asyncIteratorOf(items)
  return { [Symbol.asyncIterator]: () => iterator }
}

/** The items are closed with the scope. */
export const openSource = (items: unknown): Effect.Effect<Source, check.Invalid, Scope.Scope> =>
  Effect.suspend((): Effect.Effect<Source, check.Invalid, Scope.Scope> => {
    if (Fx.isStream(items)) {
      return Effect.succeed({ total: undefined, forEach: (onItem, atEnd) => Fx.forEachInStream(items, onItem, atEnd) })
    }
    if (isAsyncIterable(items)) return fromIterator(asyncIteratorOf(items), undefined)
    // A string is iterable too, but is more likely a file's name than a list of characters.
    if (Predicate.isIterable(items) && typeof items === "object" && !Effect.isEffect(items)) {
      return fromIterator(items[Symbol.iterator](), sizeOf(items))
    }
    return Effect.fail(check.invalid("the items", "an Iterable, an AsyncIterable or a Stream", items))
  })
