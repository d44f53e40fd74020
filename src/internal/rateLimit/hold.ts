/**
 * A hold is a time in which the origin takes nothing: it has asked for a wait, its quota is spent, or it has been refusing
 * probes. That may be for one route or for all, so a request on another route goes ahead as a scout to find out.
 * This file decides what becomes of each job during a hold.
 */
import type { Job, Setback } from "../dispatch/job.js"
import { mayResend } from "../request/resend.js"
import { type Key, routeOfKey } from "./key.js"
import * as Limiter from "./limiter.js"
import { foldersOf, type Route } from "./route.js"

export interface Hold {
  /** The routes whose responses have told of it, by `pattern` and by `resource`, and the folders that they lie in. */
  readonly routes: Record<keyof Route | "folder", Set<string>>
  /** The last refusal. There is none if the hold is for a quota that a success has used up. */
  refusal: Setback | undefined
  /** A scout of this nearness has been refused too, so every route that is as near is taken to be held. */
  heldNearness: number
  scout: Job | undefined
  scoutsSent: number
  /** The least nearness of any scout so far. */
  scoutedNearness: number
  nextScoutAt: number
  /** The least nearness of the requests that are on their way from the waiting room, to be the next scout. */
  invitedNearness: number
}

/** "send" is for a nested request, which goes ahead without being the scout. */
export type Decision = "wait" | "send" | "scout" | "fail"

/** In a shorter hold a scout may get through only because a little of the limit has come back. */
const MIN_SCOUTED_MILLIS = 3000

/** A job that comes during a hold just waits, unless this much of the hold is left. */
const MIN_SCOUTED_BY_NEWCOMER_MILLIS = 10_000

/** The pauses after each scout. The last also says how long a refusal is trusted, in case the origin has relented. */
const SCOUT_GAPS_MILLIS = [0, 1000, 5000, 30_000]
const MAX_SCOUT_GAP_MILLIS = 5 * 60_000

const LONG_HOLD_MILLIS = 60_000

const MAX_ROUTES = 256

/** That of a request which differs from a held one only in an id. It is nearer than any with another pattern. */
const SAME_PATTERN_NEARNESS = 100

/** In a fleet, a hold of up to a minute stops every route. A longer one stops only the route that has met it. */
export const isSharedByRoute = (holdMillis: number): boolean => holdMillis > LONG_HOLD_MILLIS

export const makeHold = (): Hold => ({
  routes: { pattern: new Set(), resource: new Set(), folder: new Set() },
  refusal: undefined,
  heldNearness: Infinity,
  scout: undefined,
  scoutsSent: 0,
  scoutedNearness: Infinity,
  nextScoutAt: 0,
  invitedNearness: Infinity
})

/** For a route that is split off. */
export const inherit = ({ refusal, routes }: Hold): Hold => ({ ...makeHold(), routes, refusal })

/** Whether a hold lasts long enough for a scout to show anything. */
export const isLong = (limiter: Limiter.Limiter, now: number): boolean =>
  Limiter.closedUntil(limiter) - now >= MIN_SCOUTED_MILLIS || Limiter.isBlocked(limiter)

const isOnHeldRoute = ({ routes }: Hold, key: Key, level: keyof Route): boolean =>
  routes[level].has(routeOfKey(key)[level])

/** How near a request is to the held routes, by the folders that they share. The further, the likelier another limit. */
const nearnessOf = (hold: Hold, key: Key): number => {
  if (isOnHeldRoute(hold, key, "resource")) return Infinity
  if (isOnHeldRoute(hold, key, "pattern")) return SAME_PATTERN_NEARNESS
  return foldersOf(routeOfKey(key).pattern).filter((folder) => hold.routes.folder.has(folder)).length
}

/** Notes that the response to a request told of the hold. Gives whether that changes what becomes of other jobs. */
export const include = (hold: Hold, key: Key, refusal: Setback | undefined): boolean => {
  const isNews = !isOnHeldRoute(hold, key, "pattern") || (refusal !== undefined && hold.refusal === undefined)
  if (hold.routes.resource.size < MAX_ROUTES) {
    const { pattern, resource } = routeOfKey(key)
    hold.routes.pattern.add(pattern)
    hold.routes.resource.add(resource)
    for (const folder of foldersOf(pattern)) hold.routes.folder.add(folder)
  }
  hold.refusal = refusal ?? hold.refusal
  return isNews
}

/** A request that is further from the held routes than any scout so far need not wait for the pause between scouts. */
const isScoutDue = (hold: Hold, nearness: number, now: number): boolean =>
  hold.scout === undefined && (now >= hold.nextScoutAt || nearness < hold.scoutedNearness)

const mayBeScout = (hold: Hold, nearness: number, now: number): boolean =>
  hold.routes.pattern.size > 0 && nearness < Infinity && isScoutDue(hold, nearness, now)

/** A job that could not be sent again after a refusal would be lost as a scout. */
export const canAffordRefusal = ({ hop }: Job): boolean =>
  mayResend(hop, hop.plan.rules.resendRefused ? "turned down" : "in doubt")

/** Where the refusals may be a gateway's, any write would be left in doubt as a scout. */
const canAffordScouting = ({ refusal }: Hold, job: Job): boolean =>
  refusal?.leavesDoubt === true ? mayResend(job.hop, "in doubt") : canAffordRefusal(job)

/** The waiting job that can best find out whether other routes are held: the first of those that are furthest. */
export const chooseScout = (hold: Hold, jobs: ReadonlyArray<Job>, now: number): Job | undefined => {
  const nearnesses = jobs.map((job) => (canAffordScouting(hold, job) ? nearnessOf(hold, job.key) : Infinity))
  const least = nearnesses.reduce((a, b) => Math.min(a, b), Infinity)
  return mayBeScout(hold, least, now) ? jobs[nearnesses.indexOf(least)] : undefined
}

/** Whether a request in the waiting room would be a better scout than any that is on its way. If so, it is expected. */
export const invite = (hold: Hold, key: Key, now: number): boolean => {
  const nearness = nearnessOf(hold, key)
  if (nearness >= hold.invitedNearness || !mayBeScout(hold, nearness, now)) return false
  hold.invitedNearness = nearness
  return true
}

export const wasInvited = (hold: Hold, key: Key): boolean =>
  hold.invitedNearness < Infinity && nearnessOf(hold, key) <= hold.invitedNearness

export const beginScouting = (hold: Hold, job: Job, now: number): void => {
  hold.scout = job
  hold.nextScoutAt = now + (SCOUT_GAPS_MILLIS[hold.scoutsSent] ?? MAX_SCOUT_GAP_MILLIS)
  hold.scoutsSent++
  hold.scoutedNearness = Math.min(hold.scoutedNearness, nearnessOf(hold, job.key))
  hold.invitedNearness = Infinity
}

/** To be called before the scout's own route is included in the hold. */
export const endScouting = (hold: Hold, scout: Job, wasRefused: boolean): void => {
  hold.scout = undefined
  if (wasRefused) hold.heldNearness = Math.min(hold.heldNearness, nearnessOf(hold, scout.key))
}

/**
 * The routes that an accepted scout has shown to have a limit of their own. A folder that the scout lies outside stands
 * for the held patterns in it, if it has several, now or among the names of the origin's other rate limits.
 */
export const routesToSplit = (hold: Hold, scout: Key, limitNames: ReadonlyArray<string>): Array<string> => {
  if (isOnHeldRoute(hold, scout, "resource")) return []
  if (isOnHeldRoute(hold, scout, "pattern")) return [...hold.routes.resource]

  const scoutsFolders = foldersOf(routeOfKey(scout).pattern)
  const groups = new Map<string, Array<string>>()
  for (const pattern of hold.routes.pattern) {
    const folder = foldersOf(pattern).find((it) => !scoutsFolders.includes(it)) ?? pattern
    groups.set(folder, [...(groups.get(folder) ?? []), pattern])
  }
  const hasSplitIn = (folder: string) =>
    limitNames.some((name) => name.startsWith(scout.identity + folder.replace(/\*$/, "")))
  return [...groups].flatMap(([folder, members]) => (members.length > 1 || hasSplitIn(folder) ? folder : members))
}

/** Whether a job would stay until then. Any other is in line only until a scout has its answer. */
export const wouldWait = (job: Job, until: number, now: number): boolean =>
  until - now <= job.hop.plan.rules.maxRetryAfterMillis && until <= job.deadline()

/** What becomes of a job while the hold lasts `until` then. */
export const decide = (hold: Hold, job: Job, until: number, now: number): Decision => {
  const nearness = nearnessOf(hold, job.key)
  const isOtherRoute = nearness < SAME_PATTERN_NEARNESS
  const waits = wouldWait(job, until, now)
  const { refusal } = hold

  // A nested request never waits for a scout, which may be the very exchange that waits for it.
  const mayGetThrough = nearness < Infinity || (refusal === undefined && !waits)
  if (job.rank < 0 && hold.scout !== undefined && mayGetThrough) return "send"

  // A job that will not wait fails with the last refusal. If none applies to it, one such job goes to get an answer.
  const isKnownToBeHeld = !isOtherRoute || nearness >= hold.heldNearness
  if (refusal !== undefined && isKnownToBeHeld && !waits) {
    const isInDoubt = isOtherRoute ? isScoutDue(hold, nearness, now) : now - refusal.at > MAX_SCOUT_GAP_MILLIS
    return isInDoubt && hold.scout === undefined ? "scout" : "fail"
  }
  if (!waits) return hold.scout === undefined ? "scout" : "wait"

  const leastMillis = job.key.oneOffs === "" ? MIN_SCOUTED_BY_NEWCOMER_MILLIS : MIN_SCOUTED_MILLIS
  const mayScout = isOtherRoute && mayBeScout(hold, nearness, now) && canAffordScouting(hold, job)
  return mayScout && until - now >= leastMillis ? "scout" : "wait"
}
