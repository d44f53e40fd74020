/** Chooses which waiting job finds out whether an origin takes requests again. */
import type { Job } from "../dispatch/job.js"
import { mayResend } from "../request/resend.js"
import { canAffordRefusal } from "./hold.js"
import { type Key, routeOfKey } from "./key.js"
import type { Trouble } from "./limiter.js"
import { jobsOf, type RateLimit } from "./limits.js"
import { doubtsReads, leavesDoubt, nextWriteProbeAt } from "./patience.js"
import { routesOf } from "./route.js"

/** Whether it can be sent again whatever becomes of it. */
export const isRepeatable = ({ hop }: Job): boolean => mayResend(hop, "in doubt")

const withLeast = (jobs: ReadonlyArray<Job>, scoreOf: (job: Job) => number): ReadonlyArray<Job> => {
  const scores = jobs.map(scoreOf)
  const least = scores.reduce((a, b) => Math.min(a, b), Infinity)
  return jobs.filter((_, index) => scores[index] === least)
}

/** What a failed probe would cost. */
const costOf = (job: Job): number => (isRepeatable(job) ? 0 : canAffordRefusal(job) ? 1 : 2)

const setbacksOf = ({ setbacks }: Job): number => setbacks?.count ?? 0

/** A limit may be for one route, of which a request that gets through on another says nothing. That is for scouts. */
const nearestTo = (key: Key, jobs: ReadonlyArray<Job>): ReadonlyArray<Job> => {
  const routesOfJobs = jobs.map((job) => routesOf(routeOfKey(job.key)))
  for (const route of routesOf(routeOfKey(key))) {
    const same = jobs.filter((_, index) => routesOfJobs[index]?.includes(route))
    // A path that only one request has is a name, and no route.
    if (same.length > 1) return same
  }
  return jobs
}

/** A request that has failed may be at fault itself, so one that has not is the better probe, if it can be risked. */
const bestOf = (limit: RateLimit, trouble: Trouble, jobs: ReadonlyArray<Job>, now: number): ReadonlyArray<Job> => {
  const { lastWriteProbeAt, limiter, setback, waiting } = limit
  if (trouble._tag === "Limited" && !leavesDoubt(trouble)) {
    const affordable = withLeast(jobs, (job) => (canAffordRefusal(job) ? 0 : 1))
    return withLeast(setback === undefined ? affordable : nearestTo(setback.key, affordable), setbacksOf)
  }
  const mayRiskWrite =
    doubtsReads(limiter, trouble, waiting.repeatable, now) && now >= nextWriteProbeAt(trouble, lastWriteProbeAt)
  return mayRiskWrite ? withLeast(withLeast(jobs, setbacksOf), costOf) : withLeast(withLeast(jobs, costOf), setbacksOf)
}

/** `first` is the job whose turn it is. */
export const chooseProbe = (limit: RateLimit, trouble: Trouble, first: Job, now: number): Job => {
  if (first.rank < 0 || !first.hop.plan.rules.isPatient) return first
  const jobs = jobsOf(limit)
  // Only these have a reason to go sooner than the patient ones would.
  if (limit.waiting.impatient > 0) return jobs.find(({ hop }) => !hop.plan.rules.isPatient) ?? first

  const isNamed = limit.limiter.heldUntil > trouble.since
  // If that one is refused again after its wait, the cause may be the request and not the rate.
  if (isNamed && trouble.probes === 0 && (!leavesDoubt(trouble) || isRepeatable(first))) return first
  // Bad items come in runs, so every other probe is from the back of the line.
  const isFromBack = trouble.probes % 2 === 0
  return bestOf(limit, trouble, jobs, now).at(isFromBack ? -1 : 0) ?? first
}
