/**
 * An outage shows under one rate limit, but need not be as wide as that. It is mostly for every identity, and sometimes for
 * only one route. Each function gives the limits whose jobs have to be placed anew.
 */
import type { Job } from "../dispatch/job.js"
import { type Key, routeOfKey } from "./key.js"
import * as Limiter from "./limiter.js"
import * as Limits from "./limits.js"
import { EVERYBODY, type RateLimit } from "./limits.js"
import { foldersOf } from "./route.js"

const MIN_FAILURES = 8

/** Notes a patient request's failure. After enough of them under several limits, all requests wait together. */
export const widen = (limits: Limits.Limits, limit: RateLimit, sign: Limiter.Sign, now: number): Array<RateLimit> => {
  limits.failures ??= { since: now, firstLimit: limit, count: 0, areSpread: false }
  const { failures } = limits
  failures.count++
  failures.areSpread ||= limit !== failures.firstLimit
  if (failures.count < MIN_FAILURES || !failures.areSpread || limits.byName.has(EVERYBODY)) return []

  const others = [...limits.byName.values()]
  const shared = Limits.add(limits, EVERYBODY, false, Limiter.downSince(failures.since, sign))
  shared.setback = limit.setback
  // A slow answer to a request that has left already says nothing of the present.
  failures.since = now
  return others
}

/** Notes any other answer. If its request was sent since the failures began, each goes back to its own limit. */
export const dissolve = (limits: Limits.Limits, sentAt: number): Array<RateLimit> => {
  const { failures } = limits
  if (failures === undefined) return []
  failures.count = Math.max(0, failures.count - 1)
  if (sentAt < failures.since) return []

  limits.failures = undefined
  const shared = limits.byName.get(EVERYBODY)
  if (shared === undefined) return []
  Limits.drop(limits, shared)
  return [shared]
}

/** The widest route of a failing request that an accepted one lies outside. */
const routeApartFrom = (accepted: Key, failing: Key): string | undefined => {
  const [own, other] = [routeOfKey(failing).pattern, routeOfKey(accepted).pattern]
  if (own === other) return undefined
  const othersFolders = foldersOf(other)
  return foldersOf(own).find((folder) => !othersFolders.includes(folder)) ?? own
}

/** A call beside a patient job, such as a health check, may get through while the job's own route is still down. */
export const narrow = (limits: Limits.Limits, limit: RateLimit, accepted: Job, now: number): Array<RateLimit> => {
  const { lane, limiter, setback, waiting } = limit
  const isBesidePatient = !accepted.hop.plan.rules.isPatient && lane.waiting.size > waiting.impatient
  if (limiter.state._tag !== "Down" || setback === undefined || !isBesidePatient) return []

  const route = routeApartFrom(accepted.key, setback.key)
  const name = route === undefined ? undefined : setback.key.identity + route
  if (name === undefined || limits.byName.has(name)) return []
  return Limits.splitOff(limits, limit, [name], () => undefined, now) ? [limit] : []
}
