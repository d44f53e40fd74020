/** A request's span, under the names of OpenTelemetry's HTTP conventions. */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type * as Tracer from "effect/Tracer"
import type { Fields } from "../http/message.js"
import { redactUrl } from "../http/url.js"
import type { Hop } from "../request/hop.js"
import type { Observed } from "./trace.js"

export const startSpan = ({ href, method, plan, url }: Hop): Effect.Effect<Tracer.Span> =>
  Effect.makeSpan(`http.client ${method}`, {
    kind: "client",
    captureStackTrace: false,
    attributes: {
      "http.request.method": method,
      "url.full": redactUrl(href),
      "url.scheme": url.protocol.slice(0, -1),
      "url.path": url.pathname,
      "server.address": url.hostname,
      "server.port": Number(url.port || (url.protocol === "https:" ? 443 : 80)),
      "volley.priority": plan.request.priority
    }
  })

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
    if (attempts > 1) span.attribute("http.request.resend_count", attempts - 1)
    if (answer !== undefined) {
      span.attribute("http.response.status_code", answer.message.status)
      span.attribute("volley.cache.source", answer.source)
    }
    if (Exit.isFailure(exit)) span.attribute("error.type", outcome)
    // The value is the caller's data, and stays out of the trace.
    span.end(clock.unsafeCurrentTimeNanos(), Exit.asVoid(exit))
    return Effect.void
  })
