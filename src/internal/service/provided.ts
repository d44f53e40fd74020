/**
 * Tells the services that a program has provided from those that another queue has made for itself.
 *
 * A queue's callbacks and layers can see its services. A queue that they make must not take those over, or a login
 * queue inside `getToken` would send through the first queue's proxy, with its client certificate.
 */
import * as Context from "effect/Context"
import * as Layer from "effect/Layer"
import * as Option from "effect/Option"
import * as Fx from "../effect/index.js"

const ownKeyOf = <I, S>(tag: Fx.Key<I, S>) => Fx.Tag(`${tag.key}/own`)<never, unknown>()

/** The same layer, with a note that its service belongs to one queue. */
export const asOwn = <I, S, E, R>(tag: Fx.Key<I, S>, layer: Layer.Layer<I, E, R>): Layer.Layer<I, E, R> =>
  Layer.flatMap(layer, (made) => Layer.succeedContext(Context.add(made, ownKeyOf(tag), Context.get(made, tag))))

/** The service as a layer, if the program has provided one. */
export const providedIn = <I, S>(context: Context.Context<never>, tag: Fx.Key<I, S>): Layer.Layer<I> | undefined => {
  const service = Option.getOrUndefined(Context.getOption(context, tag))
  const own = Option.getOrUndefined(Context.getOption(context, ownKeyOf(tag)))
  return service === undefined || service === own ? undefined : Layer.succeed(tag, service)
}
