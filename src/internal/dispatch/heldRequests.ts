/**
 * Holds added requests without a fiber, while plenty of their kind are ahead of them and unsent. Since they would go
 * after those anyway, they lose nothing, and each takes a quarter of the memory.
 */
import type { Hop } from "../request/hop.js"
import type { Settings } from "../request/settings.js"
import * as metrics from "../telemetry/metrics.js"
import type { Caller } from "../caller/caller.js"

const MIN_UNSENT = 32
const MAX_UNSENT = 4096

export interface Member {
  readonly caller: Caller
  readonly hop: Hop
  readonly start: () => void
}

/** Requests that leave in the order in which they came. */
interface Line {
  readonly name: string
  /** Started but not yet sent: how many for each URL. */
  readonly unsent: Map<string, number>
  /** Those for one URL start together, so that they can merge. */
  readonly held: Map<string, Array<Member>>
  /** Kept, since a new iterator would first pass over all that has been deleted. */
  next: Iterator<Array<Member>, undefined> | undefined
}

/** `onRefill` is called when a held request is to start, which takes a microtask. */
export const makeHeldRequests = ({ concurrency, perOrigin }: Settings, onRefill: () => void) => {
  // Enough to fill every place twice, or a lower priority could take the place of one that is held.
  const places = Math.min(concurrency.limit, perOrigin.concurrency.limit)
  const maxUnsent = Math.min(Math.max(2 * places, MIN_UNSENT), MAX_UNSENT)
  const lines = new Map<string, Line>()

  const lineOf = ({ key, origin, plan }: Hop): Line => {
    const name = `${plan.urgency} ${origin} ${key.partition} ${plan.rules.key}`
    let line = lines.get(name)
    if (line === undefined) lines.set(name, (line = { name, unsent: new Map(), held: new Map(), next: undefined }))
    return line
  }

  const hasRoom = ({ unsent }: Line, { href }: Hop) => unsent.size < maxUnsent || unsent.has(href)

  const refill = (line: Line) => {
    while (line.held.size > 0 && line.unsent.size < maxUnsent) {
      const members = (line.next ??= line.held.values()).next().value ?? []
      for (const member of members) line.held.delete(member.hop.href)
      for (const member of members.filter(({ caller }) => caller.aborted === undefined)) {
        member.caller.waiting = undefined
        metrics.changeQueueDepth(-1)
        start(line, member)
        onRefill()
      }
    }
    if (line.held.size === 0) line.next = undefined
    if (line.unsent.size === 0) lines.delete(line.name)
  }

  const start = (line: Line, { caller, hop: { href }, start }: Member) => {
    line.unsent.set(href, (line.unsent.get(href) ?? 0) + 1)
    caller.onSentOrEnded = () => {
      caller.onSentOrEnded = undefined
      const left = (line.unsent.get(href) ?? 1) - 1
      if (left > 0) return void line.unsent.set(href, left)
      line.unsent.delete(href)
      refill(line)
    }
    start()
  }

  const hold = (line: Line, member: Member) => {
    const { href } = member.hop
    const twins = line.held.get(href)
    if (twins === undefined) line.held.set(href, [member])
    else twins.push(member)
    metrics.changeQueueDepth(1)
    const leave = () => {
      metrics.changeQueueDepth(-1)
      if (line.held.get(href)?.length === 1) line.held.delete(href)
    }
    member.caller.waiting = { leave, resume: member.start }
  }

  return {
    /** Whether it could be held, if the cache has nothing for it. */
    isCrowded: (hop: Hop): boolean => {
      const line = lineOf(hop)
      if (line.unsent.size === 0) lines.delete(line.name)
      return !hasRoom(line, hop)
    },
    /** Calls `start` once: now, when there is room, or when the caller is aborted. */
    enter: (member: Member, mayBeHeld: boolean): void => {
      const line = lineOf(member.hop)
      if (mayBeHeld && member.caller.aborted === undefined && !hasRoom(line, member.hop)) hold(line, member)
      else start(line, member)
    }
  }
}
