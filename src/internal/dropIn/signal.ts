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

const noop = () => {}

/** Calls back on an abort, at once if that has happened. Gives what stops listening. */
export const onAbort = (signal: Signal | undefined, callback: (reason: unknown) => void): (() => void) => {
  if (signal === undefined) return noop
  const listener = () => callback(reasonOf(signal))
  if (signal.aborted) listener()
  else signal.addEventListener("abort", listener)
  return () => signal.removeEventListener("abort", listener)
}
