/**
 * Nested requests: those that a user's callback makes while the queue waits for that callback.
 *
 * If they queued like any other, callbacks that hold all the slots would wait for ever. So a callback lends its slot
 * for as long as it waits for a request on the same queue.
 */
import { AsyncLocalStorage } from "node:async_hooks"
import * as Fx from "../effect/index.js"

/** The slot of the exchange that a callback runs for. */
export interface LendableSlot {
  /** While it has a loan, a nested request may run in its place. */
  readonly changeLoans: (change: 1 | -1) => void
  /** Calls back once using the slot again breaks no limit. A nested request may still be running in its place. */
  readonly reclaim: (onBack: () => void) => void
}

/** One run of a user's callback. */
export interface RunningCallback {
  /** Stands for the queue that called it. */
  readonly queue: object
  readonly slot: LendableSlot | undefined
  /** A flight waits for it, so its own requests must not join that one. */
  readonly blocksFlight: boolean
  /** It is `getToken`, whose own requests cannot wait for the token. */
  readonly fetchesToken: boolean
  /** It is `callerHeaders`, whose own requests go without those headers. */
  readonly givesHeaders: boolean
  /** The id of its first fiber, if it is an effect. */
  fiberId: number | undefined
  isOver: boolean
  /** How many of its requests have not ended. */
  nestedRequests: number
  /** How many times it is using its slot itself, as `intercept` does in `next`. */
  ownExchanges: number
  isLending: boolean
  hasLent: boolean
}

/** The callbacks that some code runs inside, outermost first. */
export type Enclosing = ReadonlyArray<RunningCallback>

const none: Enclosing = []

/** Whether its requests go without some credential, since it is what gives that. */
export const isForCredentials = (callback: RunningCallback): boolean => callback.fetchesToken || callback.givesHeaders

/** Effect code finds them on its fiber. */
export const enclosingLocal = Fx.makeLocal("enclosingCallbacks", none)

/** Code that uses promises, as through a `Client`, finds them here. */
export const enclosingStorage = new AsyncLocalStorage<Enclosing>()

/**
 * A fiber that a callback merely wakes, as through a Deferred, is left with that callback's AsyncLocalStorage stores.
 * One that is older than the callback was not started by it, and its requests must not go without credentials.
 */
const encloses = (callback: RunningCallback, fiber: Fx.Fiber<unknown, unknown>): boolean => {
  const wasOnlyWoken = isForCredentials(callback) && Fx.idOf(fiber) < (callback.fiberId ?? 0)
  return !callback.isOver && !wasOnlyWoken
}

export const enclosingOf = (fiber: Fx.Fiber<unknown, unknown>): Enclosing => {
  const local = Fx.localOf(fiber, enclosingLocal)
  const found = local === none ? (enclosingStorage.getStore() ?? none) : local
  return found === none ? none : found.filter((callback) => encloses(callback, fiber))
}

/** Those that a queue has called, and that are still running. */
export const callbacksOf = (queue: object, enclosing: Enclosing): Enclosing =>
  enclosing.length === 0 ? none : enclosing.filter((callback) => callback.queue === queue && !callback.isOver)

/** To be called after any change to a callback. */
export const updateLoan = (callback: RunningCallback): void => {
  const shouldLend = !callback.isOver && callback.nestedRequests > 0 && callback.ownExchanges === 0
  if (shouldLend === callback.isLending) return
  callback.isLending = shouldLend
  callback.hasLent = true
  callback.slot?.changeLoans(shouldLend ? 1 : -1)
}

export const beginNestedRequest = (callback: RunningCallback): void => {
  callback.nestedRequests++
  updateLoan(callback)
}

export const endNestedRequest = (callback: RunningCallback): void => {
  callback.nestedRequests--
  updateLoan(callback)
}
