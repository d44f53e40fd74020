import type * as Tracer from "effect/Tracer"
import type { Fields } from "../http/message.js"
import { redactUrl } from "../http/url.js"
import type { Call } from "../queue/call.js"
import type { Timers } from "../runtime/timers.js"
import type { Events, Step } from "./events.js"

const describe = ({ _tag, ...facts }: Step): string =>
  [_tag, ...Object.entries(facts).map(([name, value]) => `${name}=${String(value)}`)].join(" ")

/** What is recorded of one call. It exists only while somebody is looking. */
export class Trace {
  span: Tracer.Span | undefined
  /** What tells the origin of the span. */
  headers: Fields | undefined
  /** The marker log, if Debug messages are wanted. */
  markers: Array<string> | undefined
  private readonly url: string
  private markedAt: number

  constructor(
    private readonly call: Call,
    private readonly events: Events,
    private readonly timers: Timers
  ) {
    this.url = redactUrl(call.hop.href)
    this.markedAt = call.startedAt
  }

  mark(step: Step): void {
    const at = this.timers.now()
    const { id, request } = this.call
    this.markers?.push(`(+${at - this.markedAt} ms) ${describe(step)}`)
    this.markedAt = at
    if (!this.events.heard) return
    const event = { ...step, id, at, method: request.method, url: this.url, request }
    this.events.publish(Object.defineProperty(event, "request", { enumerable: false }))
  }
}
