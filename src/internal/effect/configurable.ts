import * as Layer from "effect/Layer"

/** A layer with default options that can also be called with options of your own. */
export type Configurable<Options, Out, E> = Layer.Layer<Out, E> & ((options?: Options) => Layer.Layer<Out, E>)

export const configurable = <Options, Out, E>(
  make: (options?: Options) => Layer.Layer<Out, E>
): Configurable<Options, Out, E> => {
  const layer = Layer.suspend(() => make())
  return Object.assign((options?: Options) => make(options), Object.getPrototypeOf(layer) as object, layer)
}
