/** Something that ends once, for code that has no fiber: a write to the store, or a body that is arriving. */
import * as Effect from "effect/Effect"
import { AsyncResource } from "node:async_hooks"
import * as Fx from "../effect/index.js"

export interface Completion {
  readonly isOver: () => boolean
  /** Calls back at once if it is over. */
  readonly onEnd: (callback: () => void) => void
}

export const makeCompletion = (): Completion & { readonly end: () => void } => {
  let callbacks: Array<() => void> | undefined = []

  return {
    isOver: () => callbacks === undefined,
    onEnd: (callback) => {
      if (callbacks === undefined) callback()
      else callbacks.push(callback)
    },
    end: () => {
      const due = callbacks ?? []
      callbacks = undefined
      for (const callback of due) callback()
    }
  }
}

/** The fiber goes on with its own AsyncLocalStorage stores, and not those of whoever ends its wait. */
const awaitOne = (completion: Completion): Effect.Effect<void> =>
  Fx.suspended((resume) => completion.onEnd(AsyncResource.bind(() => resume(Effect.void))))

/** Waits until all of them are over. */
export const endOf = (all: ReadonlyArray<Completion>): Effect.Effect<void> =>
  Effect.forEach(all, awaitOne, { discard: true })
