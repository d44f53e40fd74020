/** A user's code that runs while its request holds a dispatcher may make requests of its own. */
import * as FiberRef from "effect/FiberRef"
import * as FiberRefs from "effect/FiberRefs"
import type * as Fiber from "effect/Fiber"
import * as Runtime from "effect/Runtime"

/** True in such code. Its requests must not wait for the place that it holds. */
export const holdsDispatcher = FiberRef.unsafeMake(false)

/** A caller's services, FiberRefs and span, for code of its own that is run on another fiber. */
export const nestedRuntime = (fiber: Fiber.RuntimeFiber<unknown, unknown>): Runtime.Runtime<never> =>
  Runtime.make({
    context: fiber.currentContext,
    runtimeFlags: Runtime.defaultRuntimeFlags,
    fiberRefs: FiberRefs.updateAs(fiber.getFiberRefs(), { fiberId: fiber.id(), fiberRef: holdsDispatcher, value: true })
  })
