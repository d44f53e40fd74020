/** The rate limits of one origin: one for each identity, and one for each route that has proved to have its own. */
import type { Job, Setback } from "../dispatch/job.js"
import { type Lane, makeLane } from "../dispatch/lanes.js"
import type { Hold } from "./hold.js"
import { type Histories, type Key, routeOfKey } from "./key.js"
import * as Limiter from "./limiter.js"
import { nextProbeAt, nextWriteProbeAt } from "./patience.js"
import { routesOf } from "./route.js"

const MAX_SPLIT_ROUTES = 1024

/** The name of the limit that all identities and routes share while the whole origin is down. */
export const EVERYBODY = "*"

export interface RateLimit {
  /** Its identity, and its route if that has been split off. */
  readonly name: string
  readonly origin: Limits
  readonly isSplit: boolean
  readonly lane: Lane<Job>
  limiter: Limiter.Limiter
  hold: Hold | undefined
  /** The last refusal or failure. */
  setback: Setback | undefined
  /** How many of the jobs in its lane are not patient, and how many can be sent again whatever becomes of them. */
  readonly waiting: { impatient: number; repeatable: number }
  /** No job in its lane would leave because of a hold that is this short. */
  leastMaxWaitMillis: number
  lastWriteProbeAt: number
  /** What has been announced: the end of a hold, the trouble and when to tell of it again, and the rate. */
  readonly announced: { until: number; troubleSince: number; remindAt: number; perSecond: number }
}

export interface Limits {
  /** The origin's own lane. A job that goes ahead of its rate limit waits here. */
  readonly lane: Lane<Job>
  readonly byName: Map<string, RateLimit>
  readonly credentials: Histories
  readonly onAdded: () => void
  splitRoutes: number
  /** The origin has accepted something, however long ago. */
  hasAccepted: boolean
  /** The failures of patient requests since its last other answer. */
  failures: Failures | undefined
}

export interface Failures {
  /** When they began, or when all requests began to wait together. */
  since: number
  readonly firstLimit: RateLimit
  count: number
  /** They were under more than one rate limit. */
  areSpread: boolean
}

export const makeLimits = (lane: Lane<Job>, onAdded: () => void): Limits => ({
  lane,
  byName: new Map(),
  credentials: new Map(),
  onAdded,
  splitRoutes: 0,
  hasAccepted: false,
  failures: undefined
})

/** When a job of this rank may go. */
export const opensAt = ({ lastWriteProbeAt, limiter, waiting }: RateLimit, rank: number): number => {
  // The exchange that waits for a nested request is in flight and cannot end first, so it must not count against it.
  if (rank < 0) return Limiter.opensAt({ ...limiter, inFlight: 0 })
  const { state } = limiter
  if (state._tag === "Sending" || waiting.impatient > 0) return Limiter.opensAt(limiter)
  const writeProbeAt = waiting.repeatable > 0 ? 0 : nextWriteProbeAt(state, lastWriteProbeAt)
  return Math.max(Limiter.opensAt(limiter), nextProbeAt(limiter, state), writeProbeAt)
}

export const add = (limits: Limits, name: string, isSplit: boolean, limiter: Limiter.Limiter): RateLimit => {
  const limit: RateLimit = {
    name,
    origin: limits,
    isSplit,
    lane: makeLane<Job>(limits.lane, (rank) => opensAt(limit, rank)),
    limiter,
    hold: undefined,
    setback: undefined,
    waiting: { impatient: 0, repeatable: 0 },
    leastMaxWaitMillis: Infinity,
    lastWriteProbeAt: -Infinity,
    announced: { until: 0, troubleSince: -1, remindAt: Infinity, perSecond: Infinity }
  }
  limits.byName.set(name, limit)
  if (isSplit) limits.splitRoutes++
  limits.onAdded()
  return limit
}

export const drop = (limits: Limits, { isSplit, name }: RateLimit): void => {
  limits.byName.delete(name)
  if (isSplit) limits.splitRoutes--
}

export const isInUse = ({ hold, lane, limiter }: RateLimit): boolean =>
  limiter.inFlight > 0 || lane.waiting.size > 0 || hold?.scout !== undefined

export const isWorthKeeping = ({ limiter }: RateLimit, now: number): boolean =>
  Limiter.hasLearned(limiter) && !Limiter.isExpired(limiter, now)

/** That of the narrowest route that has been split off. One that has been idle for long goes back to sharing. */
const ownLimitOf = (limits: Limits, key: Key, now: () => number): RateLimit | undefined => {
  for (const route of routesOf(routeOfKey(key))) {
    const own = limits.byName.get(key.identity + route)
    if (own === undefined) continue
    if (isInUse(own) || !Limiter.isExpired(own.limiter, now())) return own
    drop(limits, own)
  }
  return undefined
}

/** That of the key's route if it has been split off, and otherwise that of its identity, unless all are down. */
export const find = (limits: Limits, key: Key, now: () => number): RateLimit | undefined => {
  const own = limits.splitRoutes === 0 ? undefined : ownLimitOf(limits, key, now)
  const usual = own ?? limits.byName.get(key.identity)
  const shared = limits.byName.get(EVERYBODY)
  // A limit that has been refused keeps its own wait.
  return shared === undefined || usual?.hold !== undefined || usual?.limiter.state._tag === "Limited" ? usual : shared
}

export const findOrAdd = (limits: Limits, key: Key, now: () => number): RateLimit =>
  find(limits, key, now) ?? add(limits, key.identity, false, Limiter.initial(now()))

/** Gives these routes what has been learned so far, and starts afresh for the others. False if there is no room. */
export const splitOff = (
  limits: Limits,
  limit: RateLimit,
  names: ReadonlyArray<string>,
  holdOf: () => Hold | undefined,
  now: number
): boolean => {
  if (limits.splitRoutes >= MAX_SPLIT_ROUTES) return false
  for (const name of names) {
    if (limits.byName.has(name)) continue
    // The scout may have got through because the trouble is over, so nothing gives up before one more probe.
    const own = add(limits, name, true, { ...limit.limiter, inFlight: 0, probeFailedAt: -Infinity })
    own.hold = holdOf()
    own.setback = limit.setback
    Object.assign(own.announced, limit.announced)
  }
  limit.limiter = Limiter.forget(limit.limiter, now)
  limit.hold = undefined
  limit.announced.until = 0
  return true
}

/** The waiting jobs, most urgent first. */
export const jobsOf = ({ lane }: RateLimit): Array<Job> =>
  lane.waiting
    .values()
    .filter((it) => "hop" in it)
    .sort((a, b) => a.rank - b.rank)

/** Whether the origin has stopped taking its jobs, as opposed to taking them at a pace. */
export const isHeld = ({ hold, limiter }: RateLimit): boolean => hold !== undefined || limiter.state._tag !== "Sending"

/** The next moment at which an origin that holds these jobs is tried. Undefined if they only wait for their turn. */
export const heldUntilOf = (limit: RateLimit, now: number): number | undefined => {
  const { limiter } = limit
  const closedUntil = Limiter.closedUntil(limiter)
  if (closedUntil > now) return closedUntil
  if (limiter.state._tag === "Sending" || limiter.state.failingMillis === 0) return undefined
  const probeAt = opensAt(limit, 0)
  return probeAt === Infinity ? now : Math.max(probeAt, now)
}
