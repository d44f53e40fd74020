/** A user's code that runs while its request holds a dispatcher may make requests of its own. */
import * as Fx from "../effect/index.js"

/** True in such code. Its requests must not wait for the place that it holds. */
export const holdsDispatcher = Fx.makeLocal("holdsDispatcher", false)

/** A caller's services, locals and span, for code of its own that is run on another fiber. */
export const nestedRuntime = (fiber: Fx.Fiber<unknown, unknown>): Fx.Environment =>
  Fx.environmentWith(fiber, holdsDispatcher, true)
