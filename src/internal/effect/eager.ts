/** Short cuts for effects whose results are already known. */
import * as Effect from "effect/Effect"
import * as Effectable from "effect/Effectable"
import * as Exit from "effect/Exit"

/** Whether an effect is a finished result, which can be read without running anything. */
export const isDone = <A, E, R>(effect: Effect.Effect<A, E, R>): effect is Exit.Exit<A, E> => Exit.isExit(effect)

/** `Effect.flatMap` that goes on at once from a finished result, so that a synchronous parser needs no fiber steps. */
export const andThen = <A, E, R, B, E2, R2>(
  effect: Effect.Effect<A, E, R>,
  next: (value: A) => Effect.Effect<B, E2, R2>
): Effect.Effect<B, E | E2, R | R2> => {
  if (!isDone(effect)) return Effect.flatMap(effect, next)
  return Exit.isSuccess(effect) ? next(effect.value) : Exit.failCause(effect.cause)
}

/** `Effect.sync` for a function that cannot throw, which its receiver may call directly to spare a fiber. */
export class Instant<A> extends Effectable.Class<A> {
  constructor(readonly run: () => A) {
    super()
  }

  commit(): Effect.Effect<A> {
    return Effect.sync(this.run)
  }

  /** Effect 4's name for it. */
  asEffect(): Effect.Effect<A> {
    return this.commit()
  }
}

/** A module that is loaded when first needed, and is a finished result from then on. */
export const lazyModule = <M>(load: () => Promise<M>): (() => Effect.Effect<M>) => {
  let module: Effect.Effect<M> = Effect.flatMap(Effect.promise(load), (loaded) => {
    module = Exit.succeed(loaded)
    return module
  })
  return () => module
}
