/**
 * The waiting room keeps added requests and a batch's items queued, without a fiber, while plenty of their kind are ahead
 * of them. They would go after those anyway, so they lose nothing. Each takes a quarter of the memory, and other callers
 * need not wait behind them.
 *
 * There is a line for each of the gate's rate limits, so the requests for one that is held delay no others.
 */
import { constTrue } from "effect/Function"
import type { Backlog } from "../rateLimit/gate.js"
import type { Key } from "../rateLimit/key.js"
import type { Lookout } from "../rateLimit/lookout.js"

/** A party with many lines shares out the room of two among them, but each may have this many unsent. */
const MIN_UNSENT = 2

/** A held line takes new probes until it has this many times its usual number of requests in the queue. */
const PROBE_ROOM = 4

/** Successive multiples of this are spread evenly over a line, however many are taken. */
const GOLDEN_RATIO = (Math.sqrt(5) - 1) / 2

const URGENCIES = 4

/** All that is added to a queue, or one batch. */
export interface Party {
  /** How many of one line's requests may be in the queue and not yet sent. */
  readonly maxUnsent: number
  /** Whether it may start another at all. `wake` has to be called when that may have changed. */
  readonly hasRoom: () => boolean
  /** Whether it may start one more as a probe or a scout. By default it may. */
  readonly hasRoomOutOfTurn?: () => boolean
  readonly onHeld?: () => void
}

export interface Guest {
  readonly key: Key
  readonly urgency: number
  /** Guests for one user's view of one URL start together and count as one, so that they can merge. Undefined if it may not. */
  readonly resource: string | undefined
  /** Puts it in the queue. It must not call the waiting room before it has returned. */
  readonly start: (wasQueued: boolean) => void
  /** This belongs to the waiting room. */
  line: Line | undefined
}

/** Guests, with those for one resource together, in the order in which they came. */
type Groups = Map<unknown, Array<Guest>>

interface Line {
  readonly name: string
  readonly urgency: number
  readonly seating: Seating
  readonly queued: Groups
  /** It is kept, since a new iterator would first pass over all that has been deleted. */
  queuedInOrder: Iterator<Array<Guest>, undefined> | undefined
  readonly unsent: Groups
  /** Those that have started and not ended. */
  readonly started: Set<Guest>
  probes: number
}

/** One party's share of the room. */
interface Seating {
  readonly party: Party
  /** For each urgency, the lines that have a guest queued and room for it, in the order of their turns. */
  readonly ready: ReadonlyArray<Set<Line>>
  readonly held: Set<Line>
  lines: number
}

const groupOf = (guest: Guest): unknown => guest.resource ?? guest

const join = (groups: Groups, guest: Guest): void => {
  const others = groups.get(groupOf(guest))
  if (others === undefined) groups.set(groupOf(guest), [guest])
  else others.push(guest)
}

/** False if it was not among them. */
const part = (groups: Groups, guest: Guest): boolean => {
  const group = groups.get(groupOf(guest)) ?? []
  const index = group.lastIndexOf(guest)
  if (index < 0) return false
  group.splice(index, 1)
  if (group.length === 0) groups.delete(groupOf(guest))
  return true
}

const anyKeyOf = ({ started }: Line): Key | undefined => started.values().next().value?.key

export const makeWaitingRoom = (lookout: () => Lookout) => {
  /** Several parties and urgencies may wait for one rate limit. */
  const linesByName = new Map<string, Array<Line>>()

  const findLine = (name: string, seating: Seating, urgency: number): Line | undefined =>
    linesByName.get(name)?.find((line) => line.seating === seating && line.urgency === urgency)

  const lineOf = (seating: Seating, { key, urgency }: Guest): Line => {
    const name = lookout().lineOf(key)
    const known = findLine(name, seating, urgency)
    if (known !== undefined) return known
    const line: Line = {
      name,
      urgency,
      seating,
      queued: new Map(),
      queuedInOrder: undefined,
      unsent: new Map(),
      started: new Set(),
      probes: 0
    }
    linesByName.set(name, [...(linesByName.get(name) ?? []), line])
    seating.lines++
    if (lookout().isHeld(key)) noteHeld(line)
    return line
  }

  const noteHeld = (line: Line): void => {
    line.seating.held.add(line)
    line.seating.party.onHeld?.()
  }

  /** The gate says when a hold begins, but not when it ends. */
  const isHeld = (line: Line): boolean => {
    if (!line.seating.held.has(line)) return false
    const key = anyKeyOf(line)
    if (key === undefined || lookout().isHeld(key)) return true
    line.seating.held.delete(line)
    return false
  }

  const hasRoom = (line: Line): boolean => {
    const { lines, party } = line.seating
    const maxUnsent = Math.max(MIN_UNSENT, Math.min(party.maxUnsent, (2 * party.maxUnsent) / lines))
    // During a hold, the requests that have been sent come back.
    return (isHeld(line) ? line.started.size : line.unsent.size) < maxUnsent
  }

  /** To be called after any change in a line. */
  const update = (line: Line): void => {
    const { name, queued, seating, started, urgency } = line
    if (queued.size > 0 && hasRoom(line)) seating.ready[urgency]?.add(line)
    else seating.ready[urgency]?.delete(line)
    if (queued.size > 0) return
    line.queuedInOrder = undefined
    if (started.size > 0) return

    const others = linesByName.get(name)?.filter((it) => it !== line) ?? []
    if (others.length === 0) linesByName.delete(name)
    else linesByName.set(name, others)
    seating.held.delete(line)
    seating.lines--
  }

  const start = (line: Line, guest: Guest, wasQueued: boolean): void => {
    guest.line = line
    line.started.add(guest)
    join(line.unsent, guest)
    guest.start(wasQueued)
  }

  const startGroup = (line: Line, group: ReadonlyArray<Guest> = []): void => {
    for (const guest of group) {
      line.queued.delete(groupOf(guest))
      start(line, guest, true)
    }
    update(line)
  }

  const firstReady = ({ ready }: Seating): Line | undefined =>
    ready
      .find((lines) => lines.size > 0)
      ?.values()
      .next().value

  const fill = (seating: Seating): void => {
    for (let line = firstReady(seating); line !== undefined && seating.party.hasRoom(); line = firstReady(seating)) {
      // It goes to the back, so that the lines take turns.
      seating.ready[line.urgency]?.delete(line)
      line.queuedInOrder ??= line.queued.values()
      startGroup(line, line.queuedInOrder.next().value)
    }
  }

  const mayStartNow = (line: Line, guest: Guest): boolean => {
    if (line.unsent.has(groupOf(guest))) return true
    if (!line.seating.party.hasRoom()) return false
    return (line.queued.size === 0 && hasRoom(line)) || (isHeld(line) && lookout().invitesScout(guest.key))
  }

  /** Lets in, out of turn, the guests that could show the gate that not everything is held. */
  const onHeld: Backlog["onHeld"] = (name, wantsProbe) => {
    for (const line of linesByName.get(name) ?? []) {
      noteHeld(line)
      const { party } = line.seating
      const { hasRoomOutOfTurn = constTrue } = party
      const key = anyKeyOf(line)
      if (key !== undefined && lookout().needsScout(key)) {
        for (const group of line.queued.values()) {
          if (!hasRoomOutOfTurn()) break
          if (group[0] !== undefined && lookout().invitesScout(group[0].key)) startGroup(line, group)
        }
      }
      const hasRoomForProbe = line.started.size < PROBE_ROOM * party.maxUnsent && hasRoomOutOfTurn()
      if (wantsProbe && line.queued.size > 0 && hasRoomForProbe) {
        const fromBack = Math.floor(((line.probes++ * GOLDEN_RATIO) % 1) * line.queued.size)
        startGroup(line, [...line.queued.values()].at(-1 - fromBack))
      }
      update(line)
      fill(line.seating)
    }
  }

  /** Moves each guest of a line to the one where it now belongs. */
  const regroup = (line: Line): void => {
    const touched = new Set([line])
    for (const guest of [...line.started, ...[...line.queued.values()].flat()]) {
      const own = lineOf(line.seating, guest)
      if (own === line) continue
      guest.line = own
      if (line.started.delete(guest)) own.started.add(guest)
      if (part(line.unsent, guest)) join(own.unsent, guest)
      if (part(line.queued, guest)) join(own.queued, guest)
      touched.add(own)
    }
    touched.forEach(update)
    fill(line.seating)
  }

  const backlog: Backlog = {
    sizeOf: (name) => linesByName.get(name)?.reduce((sum, { queued }) => sum + queued.size, 0) ?? 0,
    onHeld,
    onMoved: (name) => linesByName.get(name)?.forEach(regroup)
  }

  const seat = (party: Party) => {
    const ready = Array.from({ length: URGENCIES }, () => new Set<Line>())
    const seating: Seating = { party, ready, held: new Set(), lines: 0 }

    const afterChange = (line: Line): void => {
      update(line)
      fill(seating)
    }

    return {
      /** Whether a guest would be queued. */
      isCrowded: (guest: Guest): boolean => {
        const line = findLine(lookout().lineOf(guest.key), seating, guest.urgency)
        if (line?.unsent.has(groupOf(guest)) === true) return false
        return !party.hasRoom() || (line !== undefined && (line.queued.size > 0 || !hasRoom(line)))
      },
      /** Starts a guest now, or when there is room. Gives whether it is queued. */
      enter: (guest: Guest, mayBeQueued = true): boolean => {
        const line = lineOf(seating, guest)
        if (!mayBeQueued || mayStartNow(line, guest)) {
          start(line, guest, false)
          return false
        }
        guest.line = line
        join(line.queued, guest)
        update(line)
        return true
      },
      onSent: (guest: Guest): void => {
        if (guest.line !== undefined && part(guest.line.unsent, guest)) afterChange(guest.line)
      },
      /** For a guest that has ended, or that will not start. */
      leave: (guest: Guest): void => {
        const { line } = guest
        if (line === undefined) return
        guest.line = undefined
        part(line.started.delete(guest) ? line.unsent : line.queued, guest)
        afterChange(line)
      },
      wake: (): void => fill(seating),
      /** How many of the guests that have started are held by the gate. */
      heldCount: (): number => [...seating.held].reduce((sum, line) => sum + (isHeld(line) ? line.started.size : 0), 0)
    }
  }

  return { seat, backlog }
}

export type WaitingRoom = ReturnType<typeof makeWaitingRoom>

export type Seats = ReturnType<WaitingRoom["seat"]>
