import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type * as Fiber from "effect/Fiber"
import * as FiberRef from "effect/FiberRef"
import * as LogLevel from "effect/LogLevel"
import type * as Tracer from "effect/Tracer"
import { isVolleyError } from "../../VolleyError.js"
import { redactUrl } from "../http/url.js"
import type { Call } from "../queue/call.js"
import type { Timers } from "../runtime/timers.js"
import { Events, type Step } from "./events.js"
import * as metrics from "./metrics.js"
import { endSpan, traceHeaders } from "./span.js"
import { Trace } from "./trace.js"

export type AnyFiber = Fiber.RuntimeFiber<unknown, unknown>
type Outcome = Extract<Step, { _tag: "Finished" }>["outcome"]

// Volley's threshold.
const SLOW_MILLIS = 3000

/** Whether a span's ids are sent to the origin. */
export const propagatesTrace = FiberRef.unsafeMake(true)

export const isTraced = (fiber: AnyFiber): boolean =>
  fiber.currentSpan !== undefined && fiber.getFiberRef(FiberRef.currentTracerEnabled)

const wantsMarkers = (fiber: AnyFiber): boolean =>
  fiber.getFiberRef(FiberRef.currentMinimumLogLevel).ordinal <= LogLevel.Debug.ordinal

const outcomeOf = (call: Call, exit: Exit.Exit<unknown, unknown>): Outcome => {
  if (Exit.isSuccess(exit)) return call.answer?.source ?? "Interrupted"
  if (Cause.isInterruptedOnly(exit.cause)) return "Interrupted"
  const error = Cause.squash(exit.cause)
  return isVolleyError(error) ? error._tag : "Failed"
}

/** Events, spans, logs and metrics. A call that nobody watches pays for the metrics only. */
export class Telemetry {
  readonly events = new Events()

  constructor(private readonly timers: Timers) {}

  watches(fiber: AnyFiber): boolean {
    return this.events.heard || isTraced(fiber) || wantsMarkers(fiber)
  }

  of(call: Call): Trace | undefined {
    return call.trace ?? (this.events.heard ? this.trace(call) : undefined)
  }

  begin(call: Call, fiber: AnyFiber, span: Tracer.Span | undefined): void {
    if (wantsMarkers(fiber)) this.trace(call).markers = []
    if (span !== undefined) {
      const trace = this.trace(call)
      trace.span = span
      trace.headers = fiber.getFiberRef(propagatesTrace) ? traceHeaders(span) : undefined
    }
    this.of(call)?.mark({ _tag: "Queued" })
  }

  /** Gives what is left to do on the caller's fiber, whose loggers are the ones to use. */
  end(call: Call, exit: Exit.Exit<unknown, unknown>): Effect.Effect<void> {
    const now = this.timers.now()
    metrics.countRequest(call.answer?.source, now - call.startedAt)
    // From the first send: in a long queue every request would count as slow.
    const activeMillis = now - (call.sentAt ?? now)
    const isSlow = activeMillis > SLOW_MILLIS && call.hop.plan.intake !== "download"
    const trace = this.of(call)
    if (trace === undefined && !isSlow) return Effect.void
    const outcome = outcomeOf(call, exit)
    const name = `${call.request.method} ${redactUrl(call.request.url)}`
    trace?.mark({ _tag: "Finished", outcome })
    return Effect.gen(function* () {
      if (trace?.span) yield* endSpan(trace.span, call, exit, outcome)
      if (trace?.markers) yield* Effect.logDebug([`(${now - call.startedAt} ms) ${name}`, ...trace.markers].join("\n"))
      if (isSlow) yield* Effect.logWarning(`Slow request: ${name} took ${activeMillis} ms (${outcome})`)
    })
  }

  private trace(call: Call): Trace {
    return (call.trace ??= new Trace(call, this.events, this.timers))
  }
}
