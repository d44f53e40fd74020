/** Listens to AbortSignals, and to their polyfills. */

/** Polyfills of AbortSignal have `aborted` and listeners, and often nothing else. */
export type Signal = Pick<AbortSignal, "aborted" | "addEventListener" | "removeEventListener"> & {
  readonly reason?: unknown
}

export const reasonOf = (signal: Signal): unknown =>
  signal.reason === undefined ? new DOMException("This operation was aborted", "AbortError") : signal.reason

export const throwIfAborted = (signal: Signal | undefined): void => {
  if (signal === undefined) return
  if (typeof signal.aborted !== "boolean" || typeof signal.addEventListener !== "function") {
    throw new TypeError("signal must be an AbortSignal")
  }
  if (signal.aborted) throw reasonOf(signal)
}

interface Subscription {
  readonly callbacks: Set<{ readonly call: (reason: unknown) => void }>
  readonly listener: () => void
}

/** A signal gets one listener, however many requests share it: adding a listener takes time for each that is there. */
const subscriptions = new WeakMap<Signal, Subscription>()

const subscribe = (signal: Signal): Subscription => {
  const callbacks: Subscription["callbacks"] = new Set()
  const listener = () => {
    const reason = reasonOf(signal)
    for (const callback of callbacks) callback.call(reason)
  }
  const subscription = { callbacks, listener }
  subscriptions.set(signal, subscription)
  signal.addEventListener("abort", listener)
  return subscription
}

const noop = () => {}

/** Calls back on an abort, at once if that has happened. Gives what stops listening. */
export const onAbort = (signal: Signal | undefined, call: (reason: unknown) => void): (() => void) => {
  if (signal === undefined) return noop
  if (signal.aborted) {
    call(reasonOf(signal))
    return noop
  }
  const { callbacks, listener } = subscriptions.get(signal) ?? subscribe(signal)
  const callback = { call }
  callbacks.add(callback)
  return () => {
    if (!callbacks.delete(callback) || callbacks.size > 0) return
    subscriptions.delete(signal)
    signal.removeEventListener("abort", listener)
  }
}
