/** The queue for scripts without Effect. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Layer from "effect/Layer"
import * as Logger from "effect/Logger"
import * as Runtime from "effect/Runtime"
import * as Scope from "effect/Scope"
import type { BodyReader } from "./internal/description/answer.js"
import { describe, type FetchInit } from "./internal/dropIn/fetchRequest.js"
import { asFetchError, toFetchResponse } from "./internal/dropIn/fetchResponse.js"
import type { Request } from "./Request.js"
import { RequestQueue, type Service } from "./RequestQueue.js"
import type { Response } from "./Response.js"
import * as RetryPolicy from "./RetryPolicy.js"
import * as Volley from "./Volley.js"

export type { FetchInit }

/** What `execute` and `response` take beside the request. */
export interface RunOptions {
  /** Aborting it rejects with its reason. */
  readonly signal?: AbortSignal | undefined
}

/** Plain functions that are safe to pass around. */
export interface Client {
  /** Stands in for the global `fetch`. It has no retry or timeout unless the client's options name a policy. */
  readonly fetch: (input: string | URL | globalThis.Request, init?: FetchInit) => Promise<globalThis.Response>
  /** As `RequestQueue.execute`. It rejects with the tagged error itself. */
  readonly execute: <A, E>(request: Request<A, E>, options?: RunOptions) => Promise<A>
  /** As `RequestQueue.response`. It rejects with the tagged error itself. */
  readonly response: <A, E>(request: Request<A, E>, options?: RunOptions) => Promise<Response<A>>
  /** Fails pending requests, and waits for refreshes and cache writes. A script that just ends need not call it. */
  readonly close: () => Promise<void>
}

// Standard output belongs to the script.
const logger = Logger.replace(Logger.defaultLogger, Logger.withConsoleError(Logger.stringLogger))

/** A client with a queue of its own. A bad option rejects each request with an `InvalidRequestError`. */
export const make = (options: Volley.Options<unknown> = {}): Client => {
  const scope = Effect.runSync(Scope.make())
  const started = Effect.runPromiseExit(
    Scope.extend(Layer.toRuntime(Layer.provideMerge(Volley.layer(options), logger)), scope)
  )
  let closed: Promise<void> | undefined

  const run = async <A, E>(use: (queue: Service) => Effect.Effect<A, E>, signal: AbortSignal | undefined) => {
    const runtime = await started
    if (Exit.isFailure(runtime)) throw Cause.squash(runtime.cause)
    signal?.throwIfAborted()
    const fiber = Runtime.runFork(runtime.value, Effect.flatMap(RequestQueue, use))
    const interrupt = () => fiber.unsafeInterruptAsFork(fiber.id())
    signal?.addEventListener("abort", interrupt)
    const exit = await new Promise<Exit.Exit<A, E>>((resolve) => fiber.addObserver(resolve))
    signal?.removeEventListener("abort", interrupt)
    if (Exit.isSuccess(exit)) return exit.value
    signal?.throwIfAborted()
    throw Cause.squash(exit.cause)
  }

  /** Lets a signal abort a body, until the returned function is called. */
  const watch = (body: BodyReader | undefined, signal: AbortSignal | undefined) => {
    const abort = () => body?.cancel(signal?.reason)
    if (signal?.aborted) abort()
    signal?.throwIfAborted()
    signal?.addEventListener("abort", abort)
    return () => signal?.removeEventListener("abort", abort)
  }

  const fetch: Client["fetch"] = async (input, init) => {
    const inherited = input instanceof globalThis.Request ? input.signal : undefined
    const signal = init?.signal === undefined ? inherited : (init.signal ?? undefined)
    const { described, integrity } = await describe(input, init ?? {}, options.retry ?? RetryPolicy.none)
    try {
      const answer = await run((queue) => queue.open(described), signal)
      return await toFetchResponse(answer, { integrity, method: described.method }, watch(answer.stream, signal))
    } catch (error) {
      throw asFetchError(error)
    }
  }

  return {
    fetch,
    execute: (request, { signal } = {}) => run((queue) => queue.execute(request), signal),
    response: (request, { signal } = {}) => run((queue) => queue.response(request), signal),
    close: () => (closed ??= started.then(() => Effect.runPromise(Scope.close(scope, Exit.void))))
  }
}
