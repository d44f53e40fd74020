/** What `batch` takes and gives. */
import type * as Effect from "effect/Effect"
import type * as Stream from "effect/Stream"
import type { Request } from "../../Request.js"
import type { Response } from "../../Response.js"
import type { FileError, InDoubtError, VolleyError } from "../../VolleyError.js"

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
  /** While some items wait for a rate limit, when that wait ends, in epoch milliseconds. */
  readonly waitingUntil: number | undefined
}

/**
 * What `batch` takes. `onResponse`, `onError` and `onProgress` run one at a time, and an effect or a promise that one
 * gives is waited for. A callback that fails ends the batch with its error. The last four parameters are their results.
 */
export interface BatchOptions<
  Item,
  A,
  E = never,
  R = never,
  Made = unknown,
  OnResponse = unknown,
  OnError = unknown,
  OnProgress = unknown
> {
  /** Makes an item's request. Unless it or the queue names a retry policy, it gets `RetryPolicy.patient`. */
  readonly request: (
    item: Item
  ) => Made & (Request<A, E, R> | Effect.Effect<Request<A, E, R>, unknown, unknown> | PromiseLike<Request<A, E, R>>)
  /** An item is done once this has returned. */
  readonly onResponse?: ((response: Response<A>, item: Item) => OnResponse) | undefined
  /** The batch goes on after it. Default: logs the error. */
  readonly onError?: ((error: E | VolleyError | InDoubtError, item: Item) => OnError) | undefined
  /** Called about ten times a second at most, when a wait begins, and at the end. */
  readonly onProgress?: ((progress: BatchProgress) => OnProgress) | undefined
  /** A file that records what is done, so that a second run continues. An item is known by its JSON. Default none. */
  readonly journal?: string | URL | undefined
  /** Sends the writes again that an earlier run may have carried out. Default false: they get an `InDoubtError`. */
  readonly resendInDoubt?: boolean | undefined
}

type ErrorIn<Result> = Result extends Effect.Effect<unknown, infer E, unknown> ? E : never
type NeedsOf<Result> = Result extends Effect.Effect<unknown, unknown, infer R> ? R : never

/** A batch as an effect. `Results` are those of its callbacks, whose effects may fail and need services. */
export type Batch<Results, E, R> = Effect.Effect<BatchSummary, E | ErrorIn<Results> | BatchError, R | NeedsOf<Results>>

/** A bad option or item, a journal that cannot be used, or a queue that has closed. */
export type BatchError = FileError | Extract<VolleyError, { _tag: "InvalidRequestError" | "CancelledError" }>

/** The options as the batch's own modules see them. They only pass values along, so they need none of those types. */
export type AnyOptions = BatchOptions<unknown, unknown, unknown>
