/**
 * A hold is a time in which the origin takes nothing: it has asked for a wait, its quota is spent, or it has been refusing
 * probes. That may be for one route or for all, so a request on another route goes ahead as a scout to find out.
 * This file decides what becomes of each job during a hold.
 */
import * as Exit from "effect/Exit"
import { bareMessage, makeAnswer } from "../description/answer.js"
import type { Message } from "../http/message.js"
import { withoutCookies } from "../http/sharing.js"
import { type Route, routeOf } from "../rateLimit/route.js"
import { mayResend } from "../request/resend.js"
import type { Job, Outcome } from "./job.js"

export interface Hold {
  /** The routes whose responses have told of it, by `pattern` and by `resource`. */
  readonly routes: Record<keyof Route, Set<string>>
  /** The last refusal. There is none if the hold is for a quota that a success has used up. */
  refusal: { readonly message: Message; readonly oneOffs: string; readonly at: number } | undefined
  /** A scout has been refused too. */
  coversAllRoutes: boolean
  scout: Job | undefined
  scoutsSent: number
  nextScoutAt: number
}

/** "send" is for a job that would not wait so long, although nothing says that it will be refused. */
export type Decision = "wait" | "send" | "scout" | "fail"

/** In a shorter hold a scout may get through only because a little of the limit has come back. */
export const MIN_SCOUTED_MILLIS = 3000

/** A job that comes during a hold just waits, unless this much of the hold is left. */
const MIN_SCOUTED_BY_NEWCOMER_MILLIS = 10_000

/** The pauses after each scout. The last also says how long a refusal is trusted, in case the origin has relented. */
const SCOUT_GAPS_MILLIS = [0, 1000, 5000, 30_000]
const MAX_SCOUT_GAP_MILLIS = 5 * 60_000

const MAX_ROUTES = 256

export const makeHold = (): Hold => ({
  routes: { pattern: new Set(), resource: new Set() },
  refusal: undefined,
  coversAllRoutes: false,
  scout: undefined,
  scoutsSent: 0,
  nextScoutAt: 0
})

export const routeOfJob = (job: Job): Route => {
  job.route ??= routeOf(job.identity.oneOffs, job.hop.url.pathname)
  return job.route
}

const isOnHeldRoute = ({ routes }: Hold, job: Job, level: keyof Route): boolean =>
  routes[level].has(routeOfJob(job)[level])

/** Notes that the response to this job told of the hold. Gives whether that changes what becomes of other jobs. */
export const include = (hold: Hold, job: Job, refusal: Message | undefined, now: number): boolean => {
  const isNews = !isOnHeldRoute(hold, job, "pattern") || (refusal !== undefined && hold.refusal === undefined)
  if (hold.routes.resource.size < MAX_ROUTES) {
    hold.routes.pattern.add(routeOfJob(job).pattern)
    hold.routes.resource.add(routeOfJob(job).resource)
  }
  if (refusal !== undefined) hold.refusal = { message: refusal, oneOffs: job.identity.oneOffs, at: now }
  return isNews
}

/** The level at which a scout's route differs from those that are held. Undefined if it is one of them. */
export const differenceOf = (hold: Hold, job: Job): keyof Route | undefined => {
  if (!isOnHeldRoute(hold, job, "pattern")) return "pattern"
  return isOnHeldRoute(hold, job, "resource") ? undefined : "resource"
}

const isScoutDue = ({ nextScoutAt, scout }: Hold, now: number): boolean => scout === undefined && now >= nextScoutAt

/** A job that could not be sent again after a refusal would be lost as a scout. */
const canAffordRefusal = ({ hop }: Job): boolean =>
  mayResend(hop, hop.plan.rules.resendRefused ? "not-carried-out" : "maybe-carried-out")

/** The most urgent of the waiting jobs that can find out whether other routes are held, preferably by its pattern. */
export const chooseScout = (hold: Hold, jobs: ReadonlyArray<Job>, now: number): Job | undefined => {
  if (!isScoutDue(hold, now)) return undefined
  const candidates = jobs.filter(canAffordRefusal)
  const differingIn = (level: keyof Route) => candidates.find((job) => differenceOf(hold, job) === level)
  return differingIn("pattern") ?? differingIn("resource")
}

export const beginScouting = (hold: Hold, job: Job, now: number): void => {
  hold.scout = job
  hold.nextScoutAt = now + (SCOUT_GAPS_MILLIS[hold.scoutsSent] ?? MAX_SCOUT_GAP_MILLIS)
  hold.scoutsSent++
}

/** What becomes of a job while the hold lasts `until` then. */
export const decide = (hold: Hold, job: Job, until: number, now: number): Decision => {
  const isOtherRoute = !isOnHeldRoute(hold, job, "pattern")
  const isImpatient = until - now > job.hop.plan.rules.maxRetryAfterMillis
  const { refusal } = hold

  // A nested request never waits for a scout, which may be the very exchange that waits for it.
  if (job.rank < 0 && hold.scout !== undefined && differenceOf(hold, job) !== undefined) return "send"
  if (refusal === undefined && isImpatient) return "send"

  const isKnownToBeHeld = refusal !== undefined && (!isOtherRoute || hold.coversAllRoutes)
  if (isKnownToBeHeld && (isImpatient || until > job.deadline())) {
    const isInDoubt = isOtherRoute ? isScoutDue(hold, now) : now - refusal.at > MAX_SCOUT_GAP_MILLIS
    return isInDoubt && hold.scout === undefined ? "scout" : "fail"
  }
  if (isImpatient) return hold.scout === undefined ? "scout" : "wait"

  const isWorthScouting = until - now > MIN_SCOUTED_BY_NEWCOMER_MILLIS || job.identity.oneOffs !== ""
  const mayScout = isOtherRoute && hold.routes.pattern.size > 0 && isScoutDue(hold, now) && canAffordRefusal(job)
  return isWorthScouting && mayScout && until - now >= MIN_SCOUTED_MILLIS ? "scout" : "wait"
}

/** The last refusal, as the answer to a job that is not sent. One that may be somebody else's gives only its status. */
export const refusalFor = ({ refusal }: Hold, job: Job): Outcome => {
  const isOwn = refusal?.oneOffs === job.identity.oneOffs
  const message = isOwn ? withoutCookies(refusal.message) : bareMessage(429)
  return Exit.succeed(makeAnswer(job.hop, message, "network"))
}
