/** Gives a route a rate limit of its own when the origin limits it alone, and takes that back if it was an error. */
import * as Limiter from "./limiter.js"
import { foldersOf } from "./route.js"
import type { Signal } from "./signal.js"
import * as Holds from "./holds.js"
import type { Counted, Origins } from "../dispatch/origins.js"
import type { WaitingJobs } from "./waitingJobs.js"

/** A route is split off after causing this many slowdowns in a row, while other routes got through. */
const SLOWDOWNS_TO_SPLIT = 4

/** Gives whether one route has now caused so many slowdowns that the limit must be its own. */
export const updateSuspect = ({ job, rateLimit }: Counted, before: Limiter.Limiter, signal: Signal): boolean => {
  const { limiter, splitAt, suspect } = rateLimit
  const isSlowdown = before.state._tag === "Sending" && limiter.state._tag === "Limited"
  if (splitAt !== undefined || (suspect === undefined && !isSlowdown)) return false
  const { pattern } = Holds.routeOfJob(job)
  if (pattern !== suspect?.pattern) {
    if (isSlowdown) rateLimit.suspect = { pattern, slowdowns: 1, othersGotThrough: false }
    else if (signal._tag === "Refused") rateLimit.suspect = undefined
    else if (signal._tag === "Accepted" && suspect !== undefined) suspect.othersGotThrough = true
    return false
  }
  if (!isSlowdown || !suspect.othersGotThrough) return false
  suspect.othersGotThrough = false
  suspect.slowdowns++
  return suspect.slowdowns >= SLOWDOWNS_TO_SPLIT
}

/** A route that is refused although it has kept to what the origin said shares its limit with others after all. */
export const wasSplitInError = ({ number, rateLimit: { limiter, splitAt } }: Counted): boolean => {
  const { acceptedSentAt, budget, heldUntil, staleUpTo, state } = limiter
  if (splitAt === undefined || acceptedSentAt <= splitAt || number <= staleUpTo) return false
  return state._tag === "Sending" ? budget !== undefined : heldUntil > state.since && number === staleUpTo + 1
}

const hasSplitIn = ({ job, origin }: Counted, folder: string): boolean => {
  const start = job.identity.key + folder.replace(/\*$/, "")
  return [...origin.rateLimits.keys()].some((key) => key.startsWith(start))
}

/** A folder that the scout lies outside stands for the held patterns in it, if it has several, now or from before. */
const withFolders = (patterns: ReadonlySet<string>, scout: Counted): Array<string> => {
  const scoutsFolders = foldersOf(Holds.routeOfJob(scout.job).pattern)
  const groups = new Map<string, Array<string>>()
  for (const pattern of patterns) {
    const folder = foldersOf(pattern).find((it) => !scoutsFolders.includes(it)) ?? pattern
    groups.set(folder, [...(groups.get(folder) ?? []), pattern])
  }
  return [...groups].flatMap(([folder, members]) =>
    members.length > 1 || hasSplitIn(scout, folder) ? folder : members
  )
}

export const makeSplitting = (origins: Origins, waiting: WaitingJobs) => {
  /** Gives these routes what has been learned so far, and starts afresh for the others. */
  const splitOff = ({ job, origin, rateLimit }: Counted, routes: Iterable<string>, now: number): void => {
    const { hold, limiter } = rateLimit
    if (!origins.canSplit(origin)) return
    for (const route of routes) {
      const own = origins.splitOff(origin, job.identity, route, { ...limiter, inFlight: 0 })
      if (own === undefined) continue
      own.hold = hold && { ...Holds.makeHold(), routes: hold.routes, refusal: hold.refusal }
      own.announced.until = rateLimit.announced.until
    }
    rateLimit.limiter = Limiter.forget(limiter, now)
    rateLimit.hold = undefined
    rateLimit.suspect = undefined
    rateLimit.announced.until = 0
    waiting.reassign(rateLimit)
  }

  const mergeBack = ({ origin, rateLimit }: Counted): void => {
    origins.dropRateLimit(origin, rateLimit)
    waiting.reassign(rateLimit)
  }

  /** A scout that is accepted shows that the hold is only for the routes that told of it, or that it is over. */
  const onScoutAccepted = (counted: Counted, hold: Holds.Hold, now: number): void => {
    const level = Holds.differenceOf(hold, counted.job)
    if (level === "pattern") splitOff(counted, withFolders(hold.routes.pattern, counted), now)
    else splitOff(counted, level === "resource" ? hold.routes.resource : [], now)
  }

  return { splitOff, mergeBack, onScoutAccepted }
}
