/** Decides which job goes next, within the limits of the whole queue and of each origin. */
import type { Settings } from "../request/settings.js"
import type { Timer, Timers } from "../runtime/timers.js"
import type { Job, Outcome } from "./job.js"
import { type Lane, makeLane, makeLanes } from "./lanes.js"

/** Under the default limits an exchange that takes longer than this stops counting, up to these ceilings. */
const BRISK_MILLIS = 250
const CEILING = 1024
const ORIGIN_CEILING = 512

/** An origin with this many such exchanges goes behind the others, and leaves them the last of the places. */
const SLUGGISH = 8
const HANDICAP = 2 ** 51
const RESERVED = 256

interface Load {
  active: number
  /** Those of them that no longer count. */
  lingering: number
}

interface Origin extends Load {
  readonly lane: Lane<Job>
  /** When the jobs started that the user's rate still counts, oldest first. */
  readonly starts: Array<number>
  /** Of its lingering exchanges, those that count for it all the same. */
  counted: number
}

/** A job that has been let through. */
export interface Place {
  readonly job: Job
  readonly origin: Origin
  readonly startedAt: number
}

export const makeOrigins = ({ concurrency, perOrigin }: Settings, timers: Timers, onOpen: () => void) => {
  const { rate } = perOrigin
  const lanes = makeLanes<Job>(timers, onOpen)
  const origins = new Map<string, Origin>()
  const total: Load = { active: 0, lingering: 0 }
  /** Oldest first. */
  const brisk = new Set<Place>()
  let ageing: Timer | undefined
  let [waiting, sweepAt] = [0, 64]

  // A negative rank is a nested request's, which takes the place of the exchange that waits for it.
  const root = makeLane<Job>(undefined, (rank) => {
    const isFull = concurrency.isStrict
      ? total.active >= concurrency.limit
      : total.active - total.lingering >= concurrency.limit ||
        total.active >= CEILING - (rank > HANDICAP ? RESERVED : 0)
    return isFull && rank >= 0 ? Infinity : 0
  })

  const opensAt = ({ active, counted, lingering, starts }: Origin, rank: number): number => {
    const { isStrict, limit } = perOrigin.concurrency
    const isFull = isStrict ? active >= limit : active - lingering + counted >= limit || active >= ORIGIN_CEILING
    if (isFull && rank >= 0) return Infinity
    return rate === undefined ? 0 : (starts.at(-rate.limit) ?? -Infinity) + rate.intervalMillis
  }

  /** Forgets idle origins, but not while the user's rate still counts their last request. */
  const sweep = () => {
    const countsFrom = timers.now() - (rate?.intervalMillis ?? 0)
    for (const [name, { active, lane, starts }] of origins) {
      if (active === 0 && lane.waiting.size === 0 && (starts.at(-1) ?? -Infinity) <= countsFrom) origins.delete(name)
    }
    sweepAt = Math.max(64, 2 * origins.size)
  }

  const originOf = ({ hop }: Job): Origin => {
    const known = origins.get(hop.origin)
    if (known !== undefined) return known
    if (origins.size >= sweepAt) sweep()
    const handicap = (rank: number) =>
      !concurrency.isStrict && rank >= 0 && origin.lingering >= SLUGGISH ? HANDICAP : 0
    const lane = makeLane<Job>(root, (rank) => opensAt(origin, rank), handicap)
    const origin: Origin = { lane, starts: [], active: 0, lingering: 0, counted: 0 }
    origins.set(hop.origin, origin)
    return origin
  }

  const linger = ({ job, origin }: Place, change: number) => {
    total.lingering += change
    origin.lingering += change
    // A batch should not press harder on an origin for being slow, but fetch has long polls to serve.
    if (job.hop.plan.intake !== "stream") origin.counted += change
  }

  /** Keeps an eye on the running jobs only while others wait. */
  const age = () => {
    const oldest = waiting === 0 || (concurrency.isStrict && perOrigin.concurrency.isStrict) ? undefined : first(brisk)
    if (oldest === undefined) return void (ageing = void timers.cancel(ageing))
    ageing ??= timers.at(oldest.startedAt + BRISK_MILLIS, () => {
      ageing = undefined
      for (const place of brisk) {
        if (place.startedAt + BRISK_MILLIS > timers.now()) break
        brisk.delete(place)
        linger(place, 1)
        lanes.update(place.origin.lane)
      }
      onOpen()
    })
  }

  const add = (job: Job): void => {
    const { lane } = originOf(job)
    lane.waiting.add(job)
    waiting++
    lanes.update(lane)
  }

  /** False if the job was not waiting. */
  const remove = (job: Job): boolean => {
    if (job.heapIndex < 0) return false
    const { lane } = originOf(job)
    lane.waiting.remove(job)
    waiting--
    lanes.update(lane)
    if (waiting === 0) age()
    return true
  }

  /** The next job, which counts against the limits until it is released. */
  const take = (): Place | undefined => {
    const job = lanes.first(root)
    if (job === undefined) return void age()
    const place = { job, origin: originOf(job), startedAt: timers.now() }
    const { starts } = place.origin
    total.active++
    place.origin.active++
    brisk.add(place)
    if (rate !== undefined && starts.push(place.startedAt) > 2 * rate.limit) starts.splice(0, rate.limit)
    remove(job)
    return place
  }

  /** Takes note of how it went. */
  const learn = ({ origin: { starts }, startedAt }: Place, outcome: Outcome): void => {
    const wasSent = outcome._tag === "Failure" || outcome.value.wire !== undefined
    if (!wasSent && starts.includes(startedAt)) starts.splice(starts.lastIndexOf(startedAt), 1)
  }

  const release = (place: Place): void => {
    total.active--
    place.origin.active--
    if (!brisk.delete(place)) linger(place, -1)
    lanes.update(place.origin.lane)
  }

  return { add, remove, take, learn, release }
}

const first = <A>(items: Set<A>): A | undefined => items.values().next().value
