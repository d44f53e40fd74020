/** The queue for scripts without Effect. */
import * as Cause from "effect/Cause"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Layer from "effect/Layer"
import * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import { dropInPolicy, policyOf } from "./internal/description/policy.js"
import { knownNames } from "./internal/description/unknownOptions.js"
import { makeFetch } from "./internal/dropIn/fetch.js"
import type { FetchInit } from "./internal/dropIn/fetchRequest.js"
import { runToExit } from "./internal/dropIn/runToExit.js"
import { onAbort, type Signal, throwIfAborted } from "./internal/dropIn/signal.js"
import * as Fx from "./internal/effect/index.js"
import { parseHttpUrl } from "./internal/http/url.js"
import { batch } from "./internal/batch/batch.js"
import { forEachPromise } from "./internal/batch/forEach.js"
import { batchOptions, forEachOptions } from "./internal/batch/options.js"
import type { AnyForEachOptions, Found } from "./internal/batch/types.js"
import { plainOptions } from "./internal/dropIn/plainOptions.js"
import { itemLocal, itemStorage } from "./internal/request/item.js"
import { startIterating } from "./internal/batch/source.js"
import { openBodyOn } from "./internal/service/body.js"
import { unlistable } from "./internal/service/cacheEntries.js"
import { makePager } from "./internal/service/pages.js"
import type { Request } from "./Request.js"
import {
  type BatchItems,
  type BatchOptions,
  type BatchSummary,
  type CacheEntry,
  type Downloaded,
  type ForEachOptions,
  type PageOptions,
  type Progress,
  RequestQueue,
  type Service
} from "./RequestQueue.js"
import type { Response } from "./Response.js"
import * as Volley from "./Volley.js"

export type { FetchInit }

/** The options of a call that runs a request. */
export interface RunOptions {
  /** Aborting it rejects with its reason. */
  readonly signal?: AbortSignal | undefined
}

/** What it takes to make requests: plain functions that are safe to pass around. */
export interface Client {
  /** A replacement for the global `fetch`. It has no retry or timeout unless the client's options name a policy. */
  readonly fetch: (input: string | URL | globalThis.Request, init?: FetchInit) => Promise<globalThis.Response>
  /** As `RequestQueue.execute`. It rejects with the tagged error itself. */
  readonly execute: <A, E>(request: Request<A, E>, options?: RunOptions) => Promise<A>
  /** As `RequestQueue.response`. It rejects with the tagged error itself. */
  readonly response: <A, E>(request: Request<A, E>, options?: RunOptions) => Promise<Response<A>>
  /** Fails pending requests, and waits for refreshes and cache writes. A script that just ends need not call it. */
  readonly close: () => Promise<void>
}

/** A client with more of the queue's functions. Each member is as the function of the same name in `RequestQueue`. */
export interface Full extends Client, AsyncDisposable {
  /** As `RequestQueue.pages`, for `for await`. */
  readonly pages: <A, E>(
    request: Request<A, E>,
    options?: PageOptions<NoInfer<A>, NoInfer<E>> & RunOptions
  ) => AsyncGenerator<Response<A>, void>
  /** As `RequestQueue.download`. It waits for a promise that `onProgress` gives. */
  readonly download: <E>(
    request: Request<unknown, E>,
    path: string | URL,
    options?: RunOptions & {
      readonly onProgress?: ((progress: Progress) => unknown) | undefined
      readonly keepPartial?: boolean | undefined
    }
  ) => Promise<Response<Downloaded>>
  readonly cancel: (tag: unknown) => Promise<number>
  readonly cacheEntries: () => AsyncGenerator<CacheEntry, void>
  readonly invalidate: (url: string | URL, options?: { readonly soft?: boolean | undefined }) => Promise<void>
  readonly invalidatePrefix: (prefix: string | URL) => Promise<void>
  readonly clearCache: () => Promise<void>
}

/** What the function of `forEach` gets beside its item. */
export interface Steps {
  /**
   * Calls a function once for this item, in whichever run. Its result is saved as JSON, and a later run gets that back.
   * If an earlier run left its write in doubt, `reconcile` asks the API, and what that finds becomes the result.
   */
  readonly step: <A>(
    name: string,
    run: () => A | PromiseLike<A>,
    options?: { readonly reconcile?: (() => Found<NoInfer<A>> | PromiseLike<Found<NoInfer<A>>>) | undefined }
  ) => Promise<A>
  /** Adds a line of JSON to `output` once the item is done. */
  readonly emit: (row: unknown) => void
  /** It is aborted when the batch stops this item. The item's requests through any client stop by themselves. */
  readonly signal: AbortSignal
}

/** What `make` gives. Later releases may add members, so an implementation of your own should be a `Client` or a `Full`. */
export interface Instance extends Full {
  /** As `RequestQueue.batch`. It waits for a promise that a callback gives. */
  readonly batch: <Item, A, E>(
    items: BatchItems<Item, unknown>,
    options: BatchOptions<Item, A, E> & RunOptions
  ) => Promise<BatchSummary>
  /** As `RequestQueue.forEach`, for an async function. `onError` gets whatever that throws. */
  readonly forEach: <Item>(
    items: BatchItems<Item, unknown>,
    run: (item: Item, steps: Steps) => unknown,
    options?: ForEachOptions<NoInfer<Item>> & RunOptions
  ) => Promise<BatchSummary>
  /** As `RequestQueue.body`. Leaving the loop early closes the connection. */
  readonly body: <E>(request: Request<unknown, E>, options?: RunOptions) => AsyncGenerator<Uint8Array, void>
}

const known = knownNames<RunOptions>("a Client's call", { signal: 1 })

const signalOf = (options: RunOptions | undefined) => {
  known.note(options)
  return options?.signal
}

type RunCall = <A, E>(use: (queue: Service) => Effect.Effect<A, E>, signal?: Signal) => Promise<A>

async function* readBody<E>(run: RunCall, request: Request<unknown, E>, signal: Signal | undefined) {
  throwIfAborted(signal)
  const scope = Effect.runSync(Scope.make())
  const close = (exit: Exit.Exit<void, unknown>) => run(() => Scope.close(scope, exit))
  // An abort must close the connection even while the script is busy with a chunk.
  const stopListening = onAbort(signal, (reason) => void close(Exit.fail(reason)).catch(() => {}))
  let ending: Exit.Exit<void, unknown> = Exit.void
  try {
    const nextChunk = await run((queue) => Fx.inScope(openBodyOn(queue, request), scope), signal)
    while (true) {
      const chunk = await run(() => nextChunk, signal)
      throwIfAborted(signal)
      if (chunk === undefined) return
      yield chunk
    }
  } catch (error) {
    ending = Exit.fail(error)
    throw error
  } finally {
    stopListening()
    await close(ending)
  }
}

// Standard output belongs to the script.
const logger = Fx.logToStderr()

/** A client with a queue of its own. A bad option rejects each request with an `InvalidRequestError`. */
export const make = (options: Volley.Options<unknown> = {}): Instance => {
  const scope = Effect.runSync(Scope.make())
  const layer = Layer.provideMerge(Volley.layer(options), Layer.merge(logger, Fx.layerRealScheduler))
  const starting = Effect.map(Fx.buildIn(scope, layer), (runtime) => ({
    runtime: Fx.withLocal(runtime, itemLocal, null),
    queue: Context.get(Fx.contextOf(runtime), RequestQueue)
  }))
  const started = Effect.runPromiseExit(starting)
  let closed: Promise<void> | undefined

  const run = async <A, E>(use: (queue: Service) => Effect.Effect<A, E>, signal?: Signal): Promise<A> => {
    const item = itemStorage.getStore()
    const ready = await started
    if (Exit.isFailure(ready)) throw Cause.squash(ready.cause)
    throwIfAborted(signal)
    const { queue, runtime } = ready.value
    const environment = item === undefined ? runtime : Fx.withLocal(runtime, itemLocal, item)
    const exit = await runToExit(environment, use(queue), signal)
    if (Exit.isSuccess(exit)) return exit.value
    throwIfAborted(signal)
    throw Cause.squash(exit.cause)
  }

  const open = (request: Request<unknown, unknown, unknown>, signal: Signal | undefined) =>
    run((queue) => queue.open(request), signal)
  const close = () => (closed ??= started.then(() => Effect.runPromise(Scope.close(scope, Exit.void))))

  return {
    fetch: makeFetch(open, policyOf(options.retry ?? dropInPolicy), parseHttpUrl(String(options.baseUrl))),
    execute: (request, options) => run((queue) => queue.execute(request), signalOf(options)),
    response: (request, options) => run((queue) => queue.response(request), signalOf(options)),
    pages: async function* (request, { signal, ...options } = {}) {
      const pager = await run((queue) => Effect.succeed(makePager(queue, request, options)))
      const next = () => run(() => pager, signal)
      for (let page = await next(); page !== undefined; page = await next()) yield page
    },
    batch: async (given, options) => {
      const signal = options?.signal
      throwIfAborted(signal)
      const items = startIterating(given)
      return await run((queue) => batch(queue, items, plainOptions(options, batchOptions.names)), signal)
    },
    forEach: async (given, code, options) => {
      const signal = options?.signal
      throwIfAborted(signal)
      const items = startIterating(given)
      // The callbacks get only the items and their errors.
      const plain = plainOptions(options ?? {}, forEachOptions.names) as AnyForEachOptions
      return await run((queue) => forEachPromise(queue, items, code, plain), signal)
    },
    body: (request, options) => readBody(run, request, signalOf(options)),
    download: (request, path, { onProgress, signal, ...rest } = {}) => {
      const report = onProgress && ((progress: Progress) => Effect.promise(() => Promise.resolve(onProgress(progress))))
      return run((queue) => queue.download(request, path, { ...rest, onProgress: report }), signal)
    },
    cancel: (tag) => run((queue) => queue.cancel(tag)),
    cacheEntries: async function* () {
      yield* await run((queue) => Effect.succeed(Stream.toAsyncIterable(queue.cacheEntries ?? unlistable)))
    },
    invalidate: (url, options) => run((queue) => queue.invalidate(url, options)),
    invalidatePrefix: (prefix) => run((queue) => queue.invalidatePrefix(prefix)),
    clearCache: () => run((queue) => queue.clearCache),
    close,
    [Symbol.asyncDispose]: close
  }
}
