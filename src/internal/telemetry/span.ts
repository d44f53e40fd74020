/** A request's span, under the names of OpenTelemetry's HTTP conventions. */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type * as Tracer from "effect/Tracer"
import type { Any } from "../description/types.js"
import * as Fx from "../effect/index.js"
import type { Fields } from "../http/message.js"
import { addressOf, portOf, redactUrl } from "../http/url.js"
import type { Hop } from "../request/hop.js"
import type { Observed } from "./trace.js"

const KNOWN_METHOD = /^(GET|HEAD|POST|PUT|PATCH|DELETE|OPTIONS|TRACE|CONNECT|QUERY)$/

/** The name that a program has chosen for one request's span. Those that its callbacks make keep the usual name. */
export const spanName = Fx.makeLocal<{ readonly request: Any; readonly name: string } | undefined>(
  "spanName",
  undefined
)

const nameOf = ({ method, plan }: Hop, fiber: Fx.Fiber<unknown, unknown>): string => {
  const chosen = Fx.localOf(fiber, spanName)
  if (chosen?.request === plan.request) return chosen.name
  return `http.client ${KNOWN_METHOD.test(method) ? method : "HTTP"}`
}

export const startSpan = (hop: Hop, fiber: Fx.Fiber<unknown, unknown>): Effect.Effect<Tracer.Span> => {
  const { href, method, plan, url } = hop
  return Fx.makeSpan(nameOf(hop, fiber), {
    kind: "client",
    attributes: {
      ...(KNOWN_METHOD.test(method)
        ? { "http.request.method": method }
        : { "http.request.method": "_OTHER", "http.request.method_original": method }),
      "url.full": redactUrl(href),
      "url.scheme": url.protocol.slice(0, -1),
      "url.path": url.pathname,
      "server.address": addressOf(url),
      "server.port": portOf(url),
      "volley.priority": plan.request.priority
    }
  })
}

/** W3C Trace Context and B3, as the platform's own clients send them. */
export const traceHeaders = ({ sampled, spanId, traceId }: Tracer.Span): Fields => ({
  traceparent: `00-${traceId}-${spanId}-0${Number(sampled)}`,
  b3: `${traceId}-${spanId}-${Number(sampled)}`
})

export const endSpan = (span: Tracer.Span, caller: Observed, exit: Exit.Exit<unknown, unknown>, outcome: string) =>
  Effect.clockWith((clock) => {
    const { answer, attempts, sentAt, startedAt } = caller
    span.attribute("volley.attempts", attempts)
    span.attribute("volley.queue_wait_ms", sentAt === undefined ? 0 : sentAt - startedAt)
    const resends = Math.max(0, attempts - 1) + (answer?.redirects ?? 0)
    if (resends > 0) span.attribute("http.request.resend_count", resends)
    if (answer !== undefined) {
      span.attribute("http.response.status_code", answer.message.status)
      span.attribute("volley.cache.source", answer.source)
    }
    // A status of 400 or more is an error, even where the caller takes it as a response.
    const status = answer?.message.status ?? 0
    const isRefused = Exit.isSuccess(exit) && status >= 400
    const now = Fx.nanosOf(clock)
    if (isRefused) {
      span.attribute("error.type", String(status))
      span.end(now, Exit.fail(`the server answered ${status}`))
    } else if (Exit.isSuccess(exit)) {
      // The value is the caller's data, and stays out of the trace.
      span.end(now, Exit.void)
    } else if (outcome === "Interrupted" || outcome === "CancelledError") {
      // The conventions ask that a request which its caller gave up on purpose is not marked as an error.
      span.attribute("volley.cancelled", true)
      span.end(now, outcome === "Interrupted" ? exit : Exit.void)
    } else {
      span.attribute("error.type", outcome)
      span.end(now, exit)
    }
    return Effect.void
  })
