/** What a caller's own code can see of where it runs. It is captured when a request is made. */
import * as Effect from "effect/Effect"
import { AsyncResource } from "node:async_hooks"
import * as Fx from "../effect/index.js"
import { type Enclosing, enclosingOf, isForCredentials } from "./nesting.js"

export interface CallerContext {
  /** Its services, FiberRefs and span. */
  readonly environment: Fx.Environment
  /** The stores of every AsyncLocalStorage. */
  readonly asyncScope: AsyncResource
  /** The user's callbacks that wait for this request. */
  readonly enclosing: Enclosing
}

export const captureContext = (
  fiber: Fx.Fiber<unknown, unknown>,
  environment: Fx.Environment = Fx.environmentOf(fiber)
): CallerContext => ({
  environment,
  asyncScope: new AsyncResource("effect-volley"),
  enclosing: enclosingOf(fiber)
})

/** For a request that nobody waits for. It borrows no slot, but one made by `getToken` still goes without the token. */
export const unawaited = (context: CallerContext): CallerContext => {
  if (context.enclosing.length === 0) return context
  return { ...context, enclosing: context.enclosing.filter(isForCredentials) }
}

/** Starts a fiber as the caller would. */
export const forkAs = <A, E>(context: CallerContext, effect: Effect.Effect<A, E>): Fx.Fiber<A, E> =>
  context.asyncScope.runInAsyncScope(() => Fx.forkIn(context.environment, effect))

/**
 * A fiber goes on with the AsyncLocalStorage stores of whoever wakes it, which in a queue is often another caller.
 * This runs an effect, and then gives the fiber its own stores back.
 */
export const keepingAsyncScope = <A, E, R>(
  context: Pick<CallerContext, "asyncScope">,
  effect: Effect.Effect<A, E, R>
): Effect.Effect<A, E, R> =>
  Effect.flatMap(Effect.exit(effect), (exit) =>
    Fx.suspended<A, E>((resume) => queueMicrotask(() => context.asyncScope.runInAsyncScope(resume, undefined, exit)))
  )
