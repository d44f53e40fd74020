/**
 * A hold is a time in which the origin takes nothing: it has asked for a wait, its quota is spent, or it has been refusing
 * probes. That may be for one route or for all, so a request on another route goes ahead as a scout to find out.
 * This file decides what becomes of each job during a hold.
 */
import * as Exit from "effect/Exit"
import { bareMessage, makeAnswer } from "../description/answer.js"
import type { Message } from "../http/message.js"
import { withoutCookies } from "../http/sharing.js"
import { foldersOf, type Route, routeOf } from "./route.js"
import { mayResend } from "../request/resend.js"
import type { Job, Outcome } from "../dispatch/job.js"

export interface Hold {
  /** The routes whose responses have told of it, by `pattern` and by `resource`, and the folders that they lie in. */
  readonly routes: Record<keyof Route | "folder", Set<string>>
  /** The last refusal. There is none if the hold is for a quota that a success has used up. */
  refusal: { readonly message: Message; readonly oneOffs: string; readonly at: number } | undefined
  /** A scout of this nearness has been refused too, so every route that is as near is taken to be held. */
  heldNearness: number
  scout: Job | undefined
  scoutsSent: number
  /** The least nearness of any scout so far. */
  scoutedNearness: number
  nextScoutAt: number
}

/** "send" is for a nested request, which goes ahead without being the scout. */
export type Decision = "wait" | "send" | "scout" | "fail"

/** In a shorter hold a scout may get through only because a little of the limit has come back. */
export const MIN_SCOUTED_MILLIS = 3000

/** A job that comes during a hold just waits, unless this much of the hold is left. */
const MIN_SCOUTED_BY_NEWCOMER_MILLIS = 10_000

/** The pauses after each scout. The last also says how long a refusal is trusted, in case the origin has relented. */
const SCOUT_GAPS_MILLIS = [0, 1000, 5000, 30_000]
const MAX_SCOUT_GAP_MILLIS = 5 * 60_000

const LONG_HOLD_MILLIS = 60_000

const MAX_ROUTES = 256

/** In a fleet, a hold of up to a minute stops every route. A longer one stops only the route that has met it. */
export const isSharedByRoute = (holdMillis: number): boolean => holdMillis > LONG_HOLD_MILLIS

export const makeHold = (): Hold => ({
  routes: { pattern: new Set(), resource: new Set(), folder: new Set() },
  refusal: undefined,
  heldNearness: Infinity,
  scout: undefined,
  scoutsSent: 0,
  scoutedNearness: Infinity,
  nextScoutAt: 0
})

export const routeOfJob = (job: Job): Route => {
  job.route ??= routeOf(job.identity.oneOffs, job.hop.url.pathname)
  return job.route
}

const isOnHeldRoute = ({ routes }: Hold, job: Job, level: keyof Route): boolean =>
  routes[level].has(routeOfJob(job)[level])

/** How many of its folders a job shares with the held routes. The fewer, the likelier that it has another limit. */
const nearnessOf = ({ routes }: Hold, job: Job): number =>
  foldersOf(routeOfJob(job).pattern).filter((folder) => routes.folder.has(folder)).length

/** Notes that the response to this job told of the hold. Gives whether that changes what becomes of other jobs. */
export const include = (hold: Hold, job: Job, refusal: Message | undefined, now: number): boolean => {
  const isNews = !isOnHeldRoute(hold, job, "pattern") || (refusal !== undefined && hold.refusal === undefined)
  if (hold.routes.resource.size < MAX_ROUTES) {
    const { pattern, resource } = routeOfJob(job)
    hold.routes.pattern.add(pattern)
    hold.routes.resource.add(resource)
    for (const folder of foldersOf(pattern)) hold.routes.folder.add(folder)
  }
  if (refusal !== undefined) hold.refusal = { message: refusal, oneOffs: job.identity.oneOffs, at: now }
  return isNews
}

/** The level at which a scout's route differs from those that are held. Undefined if it is one of them. */
export const differenceOf = (hold: Hold, job: Job): keyof Route | undefined => {
  if (!isOnHeldRoute(hold, job, "pattern")) return "pattern"
  return isOnHeldRoute(hold, job, "resource") ? undefined : "resource"
}

/** A job that is further from the held routes than any scout so far need not wait for the pause between scouts. */
const isScoutDue = (hold: Hold, job: Job, now: number): boolean =>
  hold.scout === undefined && (now >= hold.nextScoutAt || nearnessOf(hold, job) < hold.scoutedNearness)

/** A job that could not be sent again after a refusal would be lost as a scout. */
const canAffordRefusal = ({ hop }: Job): boolean =>
  mayResend(hop, hop.plan.rules.resendRefused ? "not-carried-out" : "maybe-carried-out")

/** Of the jobs that are furthest from the held routes, the first. */
const furthestOf = (hold: Hold, jobs: ReadonlyArray<Job>): Job | undefined => {
  const nearnesses = jobs.map((job) => nearnessOf(hold, job))
  const least = nearnesses.reduce((a, b) => Math.min(a, b), Infinity)
  return jobs[nearnesses.indexOf(least)]
}

/** The waiting job that can best find out whether other routes are held, preferably by its pattern. */
export const chooseScout = (hold: Hold, jobs: ReadonlyArray<Job>, now: number): Job | undefined => {
  if (hold.scout !== undefined) return undefined
  const differingIn = (level: keyof Route) =>
    jobs.filter((job) => differenceOf(hold, job) === level && canAffordRefusal(job))
  const scout = furthestOf(hold, differingIn("pattern")) ?? differingIn("resource")[0]
  return scout !== undefined && isScoutDue(hold, scout, now) ? scout : undefined
}

export const beginScouting = (hold: Hold, job: Job, now: number): void => {
  hold.scout = job
  hold.nextScoutAt = now + (SCOUT_GAPS_MILLIS[hold.scoutsSent] ?? MAX_SCOUT_GAP_MILLIS)
  hold.scoutsSent++
  hold.scoutedNearness = Math.min(hold.scoutedNearness, nearnessOf(hold, job))
}

/** To be called before the scout's own route is included in the hold. */
export const onScoutRefused = (hold: Hold, scout: Job): void => {
  hold.heldNearness = Math.min(hold.heldNearness, nearnessOf(hold, scout))
}

/** Whether a job would stay until then. Any other is in line only until a scout has its answer. */
export const wouldWait = (job: Job, until: number, now: number): boolean => {
  const waitMillis = until - now
  if (waitMillis > job.hop.plan.rules.maxRetryAfterMillis) return false
  // In a short hold, a deadline is simply left to pass.
  return waitMillis <= LONG_HOLD_MILLIS || until <= job.deadline()
}

/** What becomes of a job while the hold lasts `until` then. */
export const decide = (hold: Hold, job: Job, until: number, now: number): Decision => {
  const isOtherRoute = !isOnHeldRoute(hold, job, "pattern")
  const isImpatient = until - now > job.hop.plan.rules.maxRetryAfterMillis
  const { refusal } = hold

  // A nested request never waits for a scout, which may be the very exchange that waits for it.
  const mayGetThrough = differenceOf(hold, job) !== undefined || (refusal === undefined && !wouldWait(job, until, now))
  if (job.rank < 0 && hold.scout !== undefined && mayGetThrough) return "send"

  // A job that will not wait fails with the last refusal. If none applies to it, one such job goes to get an answer.
  const isKnownToBeHeld = !isOtherRoute || nearnessOf(hold, job) >= hold.heldNearness
  if (refusal !== undefined && isKnownToBeHeld && (isImpatient || until > job.deadline())) {
    const isInDoubt = isOtherRoute ? isScoutDue(hold, job, now) : now - refusal.at > MAX_SCOUT_GAP_MILLIS
    return isInDoubt && hold.scout === undefined ? "scout" : "fail"
  }
  if (!wouldWait(job, until, now)) return hold.scout === undefined ? "scout" : "wait"

  const isWorthScouting = until - now > MIN_SCOUTED_BY_NEWCOMER_MILLIS || job.identity.oneOffs !== ""
  const mayScout = isOtherRoute && hold.routes.pattern.size > 0 && isScoutDue(hold, job, now) && canAffordRefusal(job)
  return isWorthScouting && mayScout && until - now >= MIN_SCOUTED_MILLIS ? "scout" : "wait"
}

/** The last refusal, as the answer to a job that is not sent. One that may be somebody else's gives only its status. */
export const refusalFor = ({ refusal }: Hold, job: Job): Outcome => {
  const isOwn = refusal?.oneOffs === job.identity.oneOffs
  const message = isOwn ? withoutCookies(refusal.message) : bareMessage(429)
  return Exit.succeed(makeAnswer(job.hop, message, "network"))
}
