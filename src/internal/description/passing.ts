/**
 * The errors that the queue knows to be passing from more than their status, such as a 400 that is a refusal.
 *
 * They are kept here so that a user's `retryOn`, which has only the error, learns the same from `isTransient`.
 */
const passing = new WeakSet<object>()

export const markPassing = (error: object): void => {
  passing.add(error)
}

export const isPassing = (error: object): boolean => passing.has(error)
