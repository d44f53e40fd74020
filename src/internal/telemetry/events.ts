/** The steps of requests as events, and those who listen to them. */
import type * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type * as Request from "../../Request.js"
import type { Source } from "../../Response.js"
import type { VolleyError } from "../../VolleyError.js"
import * as Fx from "../effect/index.js"

/** A change for all requests to an origin. It is reported once, for the request that ran into it. */
export type Notice =
  /** Nothing is sent for `pause`. In an outage single requests test the server, until one succeeds. */
  | {
      readonly _tag: "Held"
      readonly origin: string
      readonly reason: "Retry-After" | "quota" | "outage"
      readonly pause?: Duration.Duration
    }
  /** The origin's learned rate has changed. It is Infinity when the limit has gone. */
  | { readonly _tag: "Paced"; readonly origin: string; readonly perSecond: number }

/** A step in the life of a request. Later releases may add kinds. */
export type Step =
  | Notice
  | { readonly _tag: "Queued" }
  | { readonly _tag: "CacheHit"; readonly stale: boolean }
  /** `stored` says that there was an entry, but none that could be served. */
  | { readonly _tag: "CacheMiss"; readonly stored: boolean }
  | { readonly _tag: "Merged" }
  | { readonly _tag: "Sent"; readonly attempt: number }
  | { readonly _tag: "Received"; readonly status: number }
  | { readonly _tag: "Retrying"; readonly after: VolleyError["_tag"]; readonly pause: Duration.Duration }
  | { readonly _tag: "Redirected"; readonly to: string }
  /** Once for every request. "Failed" is for a defect or an error of the parser's own. */
  | { readonly _tag: "Finished"; readonly outcome: Source | VolleyError["_tag"] | "Failed" | "Interrupted" }
  /** The request's background refresh has ended. */
  | { readonly _tag: "Refreshed"; readonly succeeded: boolean }

/** A step, with the request that took it. */
export type Event = Step & {
  /** The same for all events of one run of a request. */
  readonly id: number
  /** The Clock's time, in epoch milliseconds. */
  readonly at: number
  readonly method: string
  /** With no password or query value. */
  readonly url: string
  /** Not enumerable, so that printing an event shows no secret. */
  readonly request: Request.Any
}

// A listener that has stalled loses the oldest events, instead of exhausting the heap.
const MAX_BACKLOG = 2 ** 20

export const makeEvents = () => {
  const mailboxes = new Set<{ readonly post: (event: Event) => void; readonly end: Effect.Effect<void> }>()
  let closed = false

  const openMailbox = Effect.tap(Fx.makeMailbox<Event>(MAX_BACKLOG), (mailbox) =>
    closed ? mailbox.end : Effect.sync(() => mailboxes.add(mailbox))
  )

  /** Collects events until its scope closes. The stream then gives those that are left, and ends. */
  const subscribe = Effect.acquireRelease(openMailbox, (mailbox) => {
    mailboxes.delete(mailbox)
    return mailbox.end
  }).pipe(Effect.map(({ stream }) => stream))

  return {
    subscribe,
    stream: Fx.streamUnwrap(subscribe),
    isHeard: (): boolean => mailboxes.size > 0,
    publish: (event: Event): void => mailboxes.forEach((mailbox) => mailbox.post(event)),
    close: Effect.suspend(() => {
      closed = true
      return Effect.forEach([...mailboxes], (mailbox) => mailbox.end, { discard: true })
    })
  }
}
