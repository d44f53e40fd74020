/**
 * The one module that calls user code: listeners, `intercept`, `getToken`, Schedules, jars, body streams, `onProgress`.
 *
 * The code runs with its own caller's services, FiberRefs, span and AsyncLocalStorage stores. An effect gets a fiber of
 * its own, so it can always be interrupted. It may make requests itself, as `nesting.ts` explains.
 */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import * as Predicate from "effect/Predicate"
import { AsyncResource } from "node:async_hooks"
import { stopWith } from "../concurrency/fork.js"
import * as Fx from "../effect/index.js"
import { itemLocal, withItem } from "../request/item.js"
import { type CallerContext, keepingAsyncScope } from "./context.js"
import {
  enclosingLocal,
  enclosingStorage,
  isForCredentials,
  type LendableSlot,
  type RunningCallback,
  updateLoan
} from "./nesting.js"

export interface CallOptions {
  /** The slot that is held while the code runs. */
  readonly slot?: LendableSlot | undefined
  /** A flight waits for the code. That is always so if a slot is held. */
  readonly blocksFlight?: boolean
  readonly fetchesToken?: boolean
  readonly givesHeaders?: boolean
}

/** One run of a user's callback, from `begin` until `end`. */
export interface UserCall {
  /** For effects that something else runs, such as a body Stream. */
  readonly environment: Fx.Environment
  /** Calls a plain or async function. */
  readonly call: <A>(code: () => A) => A
  /** Starts an effect, unless the call has ended. */
  readonly fork: <A, E>(code: () => Effect.Effect<A, E>) => Fx.Fiber<A, E>
  /** Runs an exchange in the call's own slot, which is not lent meanwhile. */
  readonly inOwnSlot: <A, E>(exchange: Effect.Effect<A, E>) => Effect.Effect<A, E>
  /** Interrupts the effects that are still running, and takes the slot back. */
  readonly end: () => void
}

const inOwnSlot = <A, E>(callback: RunningCallback, exchange: Effect.Effect<A, E>): Effect.Effect<A, E> =>
  Effect.suspend(() => {
    const { slot } = callback
    const countExchange = (change: number) => {
      callback.ownExchanges += change
      updateLoan(callback)
    }
    countExchange(1)

    const slotIsBack =
      callback.hasLent && slot ? Fx.suspended<void>((resume) => slot.reclaim(() => resume(Effect.void))) : Effect.void
    // The request may have been cancelled, or have timed out, while the callback was preparing it.
    const sending = Effect.flatMap(slotIsBack, () => (callback.isOver ? Effect.interrupt : exchange))
    const counted = Effect.ensuring(
      sending,
      Effect.sync(() => countExchange(-1))
    )
    // The exchange ends in a socket's callback, whose AsyncLocalStorage stores are those of whoever opened it.
    return keepingAsyncScope({ asyncScope: new AsyncResource("effect-volley") }, counted)
  })

const makeCall = (context: CallerContext, services: Context.Context<never>, callback: RunningCallback): UserCall => {
  const enclosing = [...context.enclosing, callback]
  const nested = Fx.withLocal(Fx.withServices(context.environment, services), enclosingLocal, enclosing)
  // A request for a token or a signature is no work of the item that happened to need it first.
  const isOfQueue = isForCredentials(callback) || callback.blocksFlight
  const environment = isOfQueue ? Fx.withLocal(nested, itemLocal, null) : nested
  const fibers: Array<Fx.Fiber<unknown, unknown>> = []

  const callEnclosed = <A>(code: () => A): A =>
    enclosingStorage.run(enclosing, isOfQueue ? () => withItem(undefined, code) : code)
  const call = <A>(code: () => A): A => context.asyncScope.runInAsyncScope(callEnclosed<A>, undefined, code)

  const fork = <A, E>(code: () => Effect.Effect<A, E>): Fx.Fiber<A, E> => {
    const fiber = call(() => Fx.forkIn(environment, callback.isOver ? Effect.interrupt : Effect.suspend(code)))
    fibers.push(fiber)
    callback.fiberId ??= Fx.idOf(fiber)
    // The code may have ended its own call, by cancelling its request.
    if (callback.isOver) Fx.stop(fiber)
    return fiber
  }

  const end = (): void => {
    callback.isOver = true
    updateLoan(callback)
    for (const fiber of fibers.splice(0)) {
      if (Fx.poll(fiber) === undefined) Fx.stop(fiber)
    }
  }

  return { environment, call, fork, end, inOwnSlot: (exchange) => inOwnSlot(callback, exchange) }
}

/** `layerServices` are those that the queue's layer was given, which its options' callbacks may need. */
export const makeUserCode = (layerServices: Context.Context<never>) => {
  const queue = {}

  const begin = (context: CallerContext, options: CallOptions = {}): UserCall => {
    const { slot, blocksFlight = slot !== undefined, fetchesToken = false } = options
    const callerServices = Fx.contextOf(context.environment)
    // A token is shared by all callers, so none of them may replace the services that it is made from.
    const services = fetchesToken
      ? Context.merge(callerServices, layerServices)
      : Context.merge(layerServices, callerServices)
    return makeCall(context, services, {
      queue,
      slot,
      blocksFlight,
      fetchesToken,
      givesHeaders: options.givesHeaders ?? false,
      fiberId: undefined,
      isOver: false,
      nestedRequests: 0,
      ownExchanges: 0,
      isLending: false,
      hasLent: false
    })
  }

  /** Runs an effect as one call, and reports how it ended. Gives what interrupts it, after which nothing is reported. */
  const start = <A, E>(
    context: CallerContext,
    options: CallOptions,
    code: (call: UserCall) => Effect.Effect<A, E>,
    onExit: (exit: Exit.Exit<A, E>) => void
  ): (() => void) => {
    const call = begin(context, options)
    let isInterrupted = false
    const fiber = call.fork(() => code(call))
    fiber.addObserver((exit) => {
      call.end()
      if (!isInterrupted) onExit(exit)
    })
    return () => {
      isInterrupted = true
      call.end()
    }
  }

  /** `start` as an effect, for code that a flight waits for between its attempts. */
  const run = <A, E>(context: CallerContext, code: () => Effect.Effect<A, E>): Effect.Effect<A, E> =>
    Fx.callback<A, E>((resume) => start(context, { blocksFlight: true }, code, resume))

  /** The fibers that a listener forks last as long as the fiber that delivers to it, as if it had run on that one. */
  const runListener = <A, E>(context: CallerContext, effect: Effect.Effect<A, E>): Effect.Effect<A, E> =>
    Fx.withFiber((deliverer) =>
      Fx.callback<A, E>((resume) => {
        const { call, end, environment } = begin(context)
        const reporting = Effect.onExit(effect, (exit) =>
          Effect.sync(() => {
            end()
            resume(exit)
          })
        )
        const fiber = call(() => Fx.forkIn(environment, Fx.awaitingChildren(reporting)))
        stopWith(deliverer, fiber)
        return () => Fx.stop(fiber)
      })
    )

  /** Calls a listener, and runs its result if that is an effect. */
  const notify = (context: CallerContext, listener: () => unknown): Effect.Effect<void, unknown> =>
    Effect.suspend(() => {
      // Nothing waits for a listener that gives no effect, so it needs neither a fiber nor a call.
      const result = context.asyncScope.runInAsyncScope(listener)
      if (!Effect.isEffect(result)) return Effect.void
      return Effect.asVoid(runListener(context, needingNothing(result)))
    })

  return { queue, begin, start, run, notify }
}

export type UserCode = ReturnType<typeof makeUserCode>

/** Hides what an effect needs from the compiler. It is run in its caller's context, whose type has promised that. */
export const needingNothing = <A, E, R>(effect: Effect.Effect<A, E, R>): Effect.Effect<A, E> =>
  effect as Effect.Effect<A, E>

/**
 * Calls a callback now, from a fiber that is already its caller's own. It throws what the callback throws, and gives the
 * effect that waits for its result, which may be an effect or a promise.
 */
export const callNow = (context: CallerContext, code: () => unknown): Effect.Effect<unknown, unknown> => {
  const result = context.asyncScope.runInAsyncScope(code)
  if (Effect.isEffect(result)) return needingNothing(result)
  return Predicate.isPromiseLike(result) ? Effect.promise(() => result) : Effect.succeed(result)
}
