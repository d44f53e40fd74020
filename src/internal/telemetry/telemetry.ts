/** Events, spans, logs and metrics. A request that nobody watches pays for the metrics only. */
import * as Cause from "effect/Cause"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type * as Tracer from "effect/Tracer"
import { isVolleyError } from "../../VolleyError.js"
import { shownUrl } from "../description/shownUrl.js"
import * as Fx from "../effect/index.js"
import { redactUrl } from "../http/url.js"
import type { Fork } from "../concurrency/fork.js"
import type { Timers } from "../concurrency/timers.js"
import { makeEvents, type Notice, type Step } from "./events.js"
import type { Metrics } from "./metrics.js"
import { endSpan, traceHeaders } from "./span.js"
import type { Observed, Trace } from "./trace.js"

export type AnyFiber = Fx.Fiber<unknown, unknown>
type Outcome = Extract<Step, { _tag: "Finished" }>["outcome"]

// Volley's threshold.
const SLOW_MILLIS = 3000

const MAX_WARNINGS = 100

/** Whether a span's ids are sent to the origin. */
export const propagatesTrace = Fx.makeLocal("propagatesTrace", true)

const outcomeOf = ({ answer }: Observed, exit: Exit.Exit<unknown, unknown>): Outcome => {
  if (Exit.isSuccess(exit)) return answer?.source ?? "Interrupted"
  if (Fx.isInterruptedOnly(exit.cause)) return "Interrupted"
  const error = Cause.squash(exit.cause)
  return isVolleyError(error) ? error._tag : "Failed"
}

const describe = ({ _tag, ...facts }: Step): string =>
  [_tag, ...Object.entries(facts).map(([name, value]) => `${name}=${String(value)}`)].join(" ")

export const makeTelemetry = (timers: Timers, fork: Fork, metrics: Metrics) => {
  const events = makeEvents()

  const mark = (caller: Observed, step: Step): void => {
    const { id, request, trace } = caller
    if (trace?.isSilent || (trace?.markers === undefined && !events.isHeard())) return
    trace?.markers?.push({ at: timers.now(), text: describe(step) })
    if (!events.isHeard()) return
    const at = timers.wallTime()
    const url = trace?.url ?? shownUrl(request, caller.baseUrl)
    const event = { ...step, id, at, method: request.method, url, request }
    events.publish(Object.defineProperty(event, "request", { enumerable: false }))
  }

  const notify = (caller: Observed | undefined, notice: Notice, detail?: string): void => {
    metrics.countNotice(notice._tag)
    if (caller !== undefined) mark(caller, notice)
    if (notice._tag !== "Held") return
    const { origin, pause, reason } = notice
    const length = pause === undefined ? "until a probe gets through" : `for ${Duration.format(pause)}`
    fork(Effect.logInfo(`Requests to ${origin} wait ${length} (${reason})${detail === undefined ? "" : `: ${detail}`}`))
  }

  const warned = new Set<string>()

  const warnOnce = (text: string): void => {
    if (warned.has(text) || warned.size >= MAX_WARNINGS) return
    warned.add(text)
    fork(Effect.logWarning(text))
  }

  const watches = (fiber: AnyFiber): boolean => events.isHeard() || Fx.isTraced(fiber) || Fx.logsDebug(fiber)

  const begin = (caller: Observed, href: string, fiber: AnyFiber, span: Tracer.Span | undefined): void => {
    if (!watches(fiber)) return
    const headers = span && Fx.localOf(fiber, propagatesTrace) ? traceHeaders(span) : undefined
    caller.trace = { url: redactUrl(href), span, headers, markers: Fx.logsDebug(fiber) ? [] : undefined }
    mark(caller, { _tag: "Queued" })
  }

  /** Gives what is left to do on the caller's fiber, whose loggers are the ones to use. */
  const end = (caller: Observed, exit: Exit.Exit<unknown, unknown>, mayBeSlow: boolean): Effect.Effect<void> => {
    const { answer, request, sentAt, startedAt, trace } = caller
    const now = timers.now()
    metrics.countRequest(answer?.source, now - startedAt)
    // From the first send: in a long queue every request would count as slow.
    const activeMillis = now - (sentAt ?? now)
    const isSlow = activeMillis > SLOW_MILLIS && !mayBeSlow && !caller.wasHeld
    if (trace === undefined && !isSlow && !events.isHeard()) return Exit.void
    const outcome = outcomeOf(caller, exit)
    const name = `${request.method} ${shownUrl(request, caller.baseUrl)}`
    mark(caller, { _tag: "Finished", outcome })
    const markers = trace?.markers?.map(({ at, text }, n, all) => `(+${at - (all[n - 1]?.at ?? startedAt)} ms) ${text}`)
    return Effect.gen(function* () {
      if (trace?.span) yield* endSpan(trace.span, caller, exit, outcome)
      if (markers) yield* Effect.logDebug([`(${now - startedAt} ms) ${name}`, ...markers].join("\n"))
      if (isSlow) yield* Effect.logWarning(`Slow request: ${name} took ${activeMillis} ms (${outcome})`)
    })
  }

  /** For work behind a caller's back, which the origin may still see as part of its trace. */
  const silenced = ({ trace }: Observed): Trace => ({ url: "", headers: trace?.headers, isSilent: true })

  return { events, mark, notify, warnOnce, watches, begin, end, silenced }
}

export type Telemetry = ReturnType<typeof makeTelemetry>
