import type * as Tracer from "effect/Tracer"
import type * as Request from "../../Request.js"
import type { Answer } from "../description/answer.js"
import type { Fields } from "../http/message.js"

/** What is recorded of one run of a request. It exists only while somebody is looking. */
export interface Trace {
  /** With no password or query value. */
  readonly url: string
  readonly span?: Tracer.Span | undefined
  /** What tells the origin of the span. */
  readonly headers?: Fields | undefined
  /** The marker log, if Debug messages are wanted. */
  readonly markers?: Array<{ readonly at: number; readonly text: string }> | undefined
  /** Its steps are nobody's business. */
  readonly isSilent?: boolean
}

/** What telemetry knows of a caller. */
export interface Observed {
  readonly id: number
  readonly request: Request.Any
  readonly baseUrl: URL | undefined
  readonly startedAt: number
  readonly attempts: number
  readonly sentAt: number | undefined
  /** Its origin has made it wait. */
  readonly wasHeld: boolean
  readonly answer: Answer | undefined
  trace: Trace | undefined
}
