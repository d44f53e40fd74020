import * as Effect from "effect/Effect"
import * as Fx from "../effect/index.js"

/** Work that goes on by itself, and can be waited for. A fiber for that would cost a twentieth of storing a response. */
export interface Completion {
  readonly isOver: () => boolean
  /** Calls back at once if it is over. */
  readonly onEnd: (callback: () => void) => void
}

export const makeCompletion = (): Completion & { readonly end: () => void } => {
  let callbacks: Array<() => void> | undefined = []
  return {
    isOver: () => callbacks === undefined,
    onEnd: (callback) => void (callbacks?.push(callback) ?? callback()),
    end: () => {
      const due = callbacks ?? []
      callbacks = undefined
      for (const callback of due) callback()
    }
  }
}

export const endOf = (all: ReadonlyArray<Completion>): Effect.Effect<void> =>
  Effect.forEach(all, ({ onEnd }) => Fx.suspended<void>((resume) => onEnd(() => resume(Effect.void))), {
    discard: true
  })
