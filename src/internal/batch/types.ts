/** What `batch` takes and gives. */
import type * as Effect from "effect/Effect"
import type * as Option from "effect/Option"
import type * as Stream from "effect/Stream"
import type { Request } from "../../Request.js"
import type { Response } from "../../Response.js"
import type { FileError, InDoubtError, VolleyError } from "../../VolleyError.js"
import type { SharedJournal } from "../journal/journal.js"

/** Where a batch's items come from. It is read a bounded way ahead, and closed at the end. */
export type BatchItems<Item, E = never, R = never> = Stream.Stream<Item, E, R> | AsyncIterable<Item> | Iterable<Item>

/** How the items of one run have ended. */
export interface BatchSummary {
  readonly succeeded: number
  /** Those that went to `onError`, or to the log. */
  readonly failed: number
  /** Those that an earlier run with this journal had done. */
  readonly skipped: number
}

/** How far a batch has come. */
export interface BatchProgress extends BatchSummary {
  /** The number of items, if the input has a length or a size. */
  readonly total: number | undefined
  /** The items that have succeeded or failed, over about the last minute. */
  readonly perSecond: number
  /** While some items wait for a rate limit or an outage, when the origin is next tried, in epoch milliseconds. */
  readonly waitingUntil: number | undefined
}

/**
 * The options of both `batch` and `forEach`. `onError` and `onProgress` run one at a time, and an effect or a promise
 * that one gives is waited for. One that fails ends the batch with its error. The last three parameters are results.
 */
export interface ItemOptions<Item, E, OnError = unknown, OnProgress = unknown, Reconciled = unknown> {
  /** The batch goes on after it. Default: logs the error. */
  readonly onError?: ((error: E | VolleyError | InDoubtError, item: Item) => OnError) | undefined
  /** Called about ten times a second at most, when a wait begins, and at the end. */
  readonly onProgress?: ((progress: BatchProgress) => OnProgress) | undefined
  /** A file, or a `RedisJournal`, that records what is done, so that a second run continues. Default none. */
  readonly journal?: string | URL | SharedJournal | undefined
  /** Gives an item's identity. A second item with the same key fails. Default: an item is known by its content. */
  readonly key?: ((item: Item) => string | number) | undefined
  /**
   * Asks the API about an item whose write an earlier run may have carried out. One that it finds counts as skipped.
   * For undefined, null or false the item runs again. Default: such an item gets an `InDoubtError`.
   */
  readonly reconcile?: ((item: Item) => Reconciled) | undefined
  /** Sends the writes again that an earlier run may have carried out, but none that it is known to have. Default false. */
  readonly resendInDoubt?: boolean | undefined
  /** After this many failed items in a row, the batch stops with a `CancelledError`. Default none. */
  readonly maxConsecutiveFailures?: number | undefined
}

/** What `batch` takes. `onResponse` takes turns with the other callbacks. The last five parameters are their results. */
export interface BatchOptions<
  Item,
  A,
  E = never,
  R = never,
  Made = unknown,
  OnResponse = unknown,
  OnError = unknown,
  OnProgress = unknown,
  Reconciled = unknown
> extends ItemOptions<Item, E, OnError, OnProgress, Reconciled> {
  /** Makes an item's request. Unless it or the queue names a retry policy, it gets `RetryPolicy.patient`. */
  readonly request: (
    item: Item
  ) => Made & (Request<A, E, R> | Effect.Effect<Request<A, E, R>, unknown, unknown> | PromiseLike<Request<A, E, R>>)
  /** An item is done once this has returned. */
  readonly onResponse?: ((response: Response<A>, item: Item) => OnResponse) | undefined
}

/** What `forEach` takes. `E` is how its function may fail. */
export interface ForEachOptions<
  Item,
  E = unknown,
  OnError = unknown,
  OnProgress = unknown,
  Reconciled = unknown
> extends ItemOptions<Item, E, OnError, OnProgress, Reconciled> {
  /** How many items run at once. Default 64. */
  readonly concurrency?: number | undefined
  /** The file that `emit` adds lines to. With a journal it has each row once, after any crash. Default none. */
  readonly output?: string | URL | undefined
}

/** What a step's `reconcile` gives: the step's result, or nothing if the API does not have what the step writes. */
export type Found<A> = A | Option.Option<A> | undefined | null | false

/** What the function of `RequestQueue.forEach` gets beside its item. */
export interface Steps {
  /**
   * Runs an effect once for this item, in whichever run. Its result is saved as JSON, and a later run gets that back.
   * If an earlier run left its write in doubt, `reconcile` asks the API, and what that finds becomes the result.
   */
  readonly step: <A, E, R, R2 = never>(
    name: string,
    effect: Effect.Effect<A, E, R>,
    options?: {
      readonly reconcile?:
        | Effect.Effect<Found<NoInfer<A>>, unknown, R2>
        | (() => Effect.Effect<Found<NoInfer<A>>, unknown, R2>)
        | undefined
    }
  ) => Effect.Effect<A, E | InDoubtError | StepError, R | R2>
  /** Adds a line of JSON to `output` once the item is done. It takes the row at once, so its effect need not be run. */
  readonly emit: (row: unknown) => Effect.Effect<void>
}

/** A name that is used twice, or a result that is no JSON or too large. */
type StepError = Extract<VolleyError, { _tag: "InvalidRequestError" | "LimitError" }>

type ErrorIn<Result> = Result extends Effect.Effect<unknown, infer E, unknown> ? E : never
export type NeedsOf<Result> = Result extends Effect.Effect<unknown, unknown, infer R> ? R : never

/** A batch as an effect. `Results` are those of its callbacks, whose effects may fail and need services. */
export type Batch<Results, E, R> = Effect.Effect<BatchSummary, E | ErrorIn<Results> | BatchError, R | NeedsOf<Results>>

/** A bad option or item, a journal that cannot be used, or a queue that has closed. */
export type BatchError = FileError | Extract<VolleyError, { _tag: "InvalidRequestError" | "CancelledError" }>

/** `forEach` on a queue that needs `Queue`, which is nothing for one that is at hand. */
export type ForEach<Queue> = <
  Item,
  E,
  R,
  OnError = void,
  OnProgress = void,
  Reconciled = never,
  ES = never,
  RS = never
>(
  items: BatchItems<Item, ES, RS>,
  run: (item: Item, steps: Steps) => Effect.Effect<unknown, E, R>,
  options?: ForEachOptions<NoInfer<Item>, NoInfer<E>, OnError, OnProgress, Reconciled>
) => Batch<OnError | OnProgress, ES, R | RS | NeedsOf<Reconciled> | Queue>

/** The options as the batch's own modules see them. They only pass values along, so they need none of those types. */
export type AnyBatchOptions = BatchOptions<unknown, unknown, unknown>
export type AnyForEachOptions = ForEachOptions<unknown>
