/**
 * Holds added requests without a fiber, while plenty of their kind are ahead of them and unsent.
 *
 * This is a short cut. They would go after those anyway, so they lose nothing, and each takes a quarter of the memory.
 */
import type { Caller } from "../caller/caller.js"
import type { Hop } from "../request/hop.js"
import type { Settings } from "../request/settings.js"
import * as metrics from "../telemetry/metrics.js"

const MIN_UNSENT = 32
const MAX_UNSENT = 4096

export interface HeldRequest {
  readonly caller: Caller
  readonly hop: Hop
  /** Gives it its fiber. */
  readonly start: () => void
}

/** Requests that leave in the order in which they came. */
interface Line {
  readonly name: string
  /** Those that are started but not yet sent: how many for each URL. */
  readonly unsent: Map<string, number>
  /** By URL. Those for one URL start together, so that they can merge. */
  readonly held: Map<string, Array<HeldRequest>>
  /** It is kept, since a new iterator would first pass over all that has been deleted. */
  heldInOrder: Iterator<Array<HeldRequest>, undefined> | undefined
}

const lineNameOf = ({ key, origin, plan }: Hop): string =>
  `${plan.urgency} ${origin} ${key.partition} ${plan.rules.key}`

/** `onStart` is called when a held request is to start, which takes a microtask. */
export const makeHeldRequests = ({ concurrency, perOrigin }: Settings, onStart: () => void) => {
  // Enough to fill every slot twice, or a lower priority could take the slot of one that is held.
  const slots = Math.min(concurrency.limit, perOrigin.concurrency.limit)
  const maxUnsent = Math.min(Math.max(2 * slots, MIN_UNSENT), MAX_UNSENT)
  const lines = new Map<string, Line>()

  const lineOf = (hop: Hop): Line => {
    const name = lineNameOf(hop)
    const line = lines.get(name) ?? { name, unsent: new Map(), held: new Map(), heldInOrder: undefined }
    lines.set(name, line)
    return line
  }

  const hasRoom = ({ unsent }: Line, { href }: Hop) => unsent.size < maxUnsent || unsent.has(href)

  const refill = (line: Line): void => {
    while (line.held.size > 0 && line.unsent.size < maxUnsent) {
      line.heldInOrder ??= line.held.values()
      const requests = line.heldInOrder.next().value ?? []
      for (const request of requests) {
        line.held.delete(request.hop.href)
        // One that was aborted has been started for that.
        if (request.caller.aborted !== undefined) continue
        request.caller.waiting = undefined
        metrics.changeQueueDepth(-1)
        start(line, request)
        onStart()
      }
    }
    if (line.held.size === 0) line.heldInOrder = undefined
    if (line.unsent.size === 0) lines.delete(line.name)
  }

  const start = (line: Line, request: HeldRequest): void => {
    const { caller } = request
    const { href } = request.hop
    line.unsent.set(href, (line.unsent.get(href) ?? 0) + 1)
    caller.onSentOrEnded = () => {
      caller.onSentOrEnded = undefined
      const stillUnsent = (line.unsent.get(href) ?? 1) - 1
      if (stillUnsent > 0) {
        line.unsent.set(href, stillUnsent)
        return
      }
      line.unsent.delete(href)
      refill(line)
    }
    request.start()
  }

  const hold = (line: Line, request: HeldRequest): void => {
    const { href } = request.hop
    const others = line.held.get(href)
    if (others === undefined) line.held.set(href, [request])
    else others.push(request)
    metrics.changeQueueDepth(1)
    const leave = () => {
      metrics.changeQueueDepth(-1)
      if (line.held.get(href)?.length === 1) line.held.delete(href)
    }
    request.caller.waiting = { leave, resume: request.start }
  }

  return {
    /** Whether it could be held, if the cache has nothing for it. */
    isCrowded: (hop: Hop): boolean => {
      const line = lines.get(lineNameOf(hop))
      return line !== undefined && !hasRoom(line, hop)
    },
    /** Starts a request once: now, when there is room, or when its caller is aborted. */
    enter: (request: HeldRequest, mayBeHeld: boolean): void => {
      const line = lineOf(request.hop)
      if (mayBeHeld && request.caller.aborted === undefined && !hasRoom(line, request.hop)) hold(line, request)
      else start(line, request)
    }
  }
}
