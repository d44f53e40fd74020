/** Decides which job goes next, within the limits of the whole queue and of each origin. */
import type { Wait } from "../cache/store.js"
import { Heap, type Ranked } from "../collections/heap.js"
import * as Pace from "../rateLimit/pace.js"
import type { Settings } from "../request/settings.js"
import type { Timer, Timers } from "../concurrency/timers.js"
import type { Job, Outcome, Verdict } from "./job.js"
import { type Lane, makeLane, makeLanes } from "./lanes.js"
import * as Tracks from "./rateLimits.js"

/** Under the default limits an exchange that takes longer than this stops counting, up to these ceilings. */
const BRISK_MILLIS = 250
const CEILING = 1024
const ORIGIN_CEILING = 512

/** An origin with this many such exchanges goes behind the others, and leaves them the last of the places. */
const SLUGGISH = 8
const HANDICAP = 2 ** 51
const RESERVED = 256

/** The most paces that are remembered while they are not in use. */
const MAX_IDLE_TRACKS = 10_000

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
  /** By identity. */
  readonly tracks: Map<string, Tracks.Track>
  /** Until then the fleet has used up its rate. */
  spentUntil: number
}

/** A job that has been let through. Its rank is the time of that. */
export interface Slot extends Ranked {
  readonly job: Job
  readonly origin: Origin
  readonly track: Tracks.Track | undefined
  readonly ticket: number
}

export const makeScheduler = ({ concurrency, perOrigin }: Settings, timers: Timers, onOpen: () => void) => {
  const { rate } = perOrigin
  const lanes = makeLanes<Job>(timers, onOpen)
  const origins = new Map<string, Origin>()
  const total: Load = { active: 0, lingering: 0 }
  const brisk = new Heap<Slot>()
  let ageing: Timer | undefined
  let [waiting, kept, sweepAt] = [0, 0, 64]

  // A negative rank is a nested request's, which takes the place of the exchange that waits for it.
  const root = makeLane<Job>(undefined, (rank) => {
    const isFull = concurrency.isStrict
      ? total.active >= concurrency.limit
      : total.active - total.lingering >= concurrency.limit ||
        total.active >= CEILING - (rank > HANDICAP ? RESERVED : 0)
    return isFull && rank >= 0 ? Infinity : 0
  })

  const opensAt = ({ active, counted, lingering, spentUntil, starts }: Origin, rank: number): number => {
    const { isStrict, limit } = perOrigin.concurrency
    const isFull = isStrict ? active >= limit : active - lingering + counted >= limit || active >= ORIGIN_CEILING
    if (isFull && rank >= 0) return Infinity
    return rate === undefined ? 0 : Math.max((starts.at(-rate.limit) ?? -Infinity) + rate.intervalMillis, spentUntil)
  }

  /** Forgets what is idle, but no origin while the user's rate still counts its last request. */
  const sweep = () => {
    const now = timers.now()
    const countsFrom = now - (rate?.intervalMillis ?? 0)
    let learned = 0
    kept = 0
    for (const [name, { active, lane, starts, tracks }] of [...origins].reverse()) {
      for (const [identity, track] of [...tracks].reverse()) {
        const worth = Tracks.worthOf(track, now)
        if (worth === "none" || (worth === "learned" && ++learned > MAX_IDLE_TRACKS)) tracks.delete(identity)
      }
      const isIdle = active === 0 && lane.waiting.size === 0 && tracks.size === 0
      if (isIdle && (starts.at(-1) ?? -Infinity) <= countsFrom) origins.delete(name)
      else kept += 1 + tracks.size
    }
    sweepAt = Math.max(64, 2 * kept)
  }

  const originOf = ({ hop }: Job): Origin => {
    const known = origins.get(hop.origin)
    if (known !== undefined) return known
    const handicap = (rank: number) =>
      !concurrency.isStrict && rank >= 0 && origin.lingering >= SLUGGISH ? HANDICAP : 0
    const lane = makeLane<Job>(root, (rank) => opensAt(origin, rank), handicap)
    const origin: Origin = { lane, starts: [], active: 0, lingering: 0, counted: 0, tracks: new Map(), spentUntil: 0 }
    origins.set(hop.origin, origin)
    kept++
    return origin
  }

  const trackOf = ({ lane, tracks }: Origin, job: Job): Tracks.Track | undefined => {
    if (!perOrigin.adaptive) return undefined
    const identity = Tracks.identityOf(job.hop)
    let track = tracks.get(identity)
    if (track === undefined) {
      tracks.set(identity, (track = Tracks.makeTrack(lane, timers.now())))
      kept++
    }
    return track
  }

  const linger = ({ job, origin }: Slot, change: number) => {
    total.lingering += change
    origin.lingering += change
    // A batch should not press harder on an origin for being slow, but fetch has long polls to serve.
    if (job.hop.plan.bodyMode !== "stream") origin.counted += change
  }

  /** Keeps an eye on the running jobs only while others wait. */
  const age = () => {
    const oldest = waiting === 0 || (concurrency.isStrict && perOrigin.concurrency.isStrict) ? undefined : brisk.first
    if (oldest === undefined) return void (ageing = void timers.cancel(ageing))
    ageing ??= timers.at(oldest.rank + BRISK_MILLIS, () => {
      ageing = undefined
      for (let place = brisk.first; place && place.rank + BRISK_MILLIS <= timers.now(); place = brisk.first) {
        brisk.remove(place)
        linger(place, 1)
        lanes.update(place.origin.lane)
      }
      onOpen()
    })
  }

  const add = (job: Job): void => {
    if (kept >= sweepAt) sweep()
    const origin = originOf(job)
    const track = job.isPaced ? trackOf(origin, job) : undefined
    job.isPaced = track !== undefined && Tracks.admits(track, job, timers.now())
    const lane = track && job.isPaced ? track.lane : origin.lane
    lane.waiting.add(job)
    waiting++
    lanes.update(lane)
  }

  const leave = (job: Job, origin: Origin, track: Tracks.Track | undefined) => {
    const lane = track && job.isPaced ? track.lane : origin.lane
    lane.waiting.remove(job)
    lanes.update(track?.lane ?? lane)
    if (--waiting === 0) age()
  }

  /** False if the job was not waiting. */
  const remove = (job: Job): boolean => {
    if (job.heapIndex < 0) return false
    const origin = originOf(job)
    leave(job, origin, trackOf(origin, job))
    return true
  }

  /** The next job, which counts against the limits until it is released. */
  const take = (): Slot | undefined => {
    const job = lanes.first(root)
    if (job === undefined) return void age()
    const [origin, startedAt] = [originOf(job), timers.now()]
    const track = trackOf(origin, job)
    if (track !== undefined) track.pace = Pace.start(track.pace, startedAt)
    const place = { job, origin, track, ticket: track?.pace.started ?? 0, rank: startedAt, heapIndex: -1 }
    total.active++
    origin.active++
    brisk.add(place)
    if (rate !== undefined && origin.starts.push(startedAt) > 2 * rate.limit) origin.starts.splice(0, rate.limit)
    leave(job, origin, track)
    return place
  }

  /** Takes note of how it went, if it came to an end. Gives the jobs that need not try just now, out of their lane. */
  const learn = (place: Slot, outcome: Outcome | undefined): { verdict: Verdict; spared: ReadonlyArray<Job> } => {
    const { job, origin, ticket, track } = place
    if (outcome?._tag === "Success" && outcome.value.wire === undefined) refund(place)
    if (track === undefined) return { verdict: "counts", spared: [] }
    const { isHopeless, verdict } = Tracks.learn(track, job, ticket, outcome, timers.now())
    const spared = isHopeless ? Tracks.jobsOf(track) : []
    for (const other of spared) leave(other, origin, track)
    reconsider(track)
    return { verdict, spared }
  }

  const refund = ({ origin: { starts }, rank: startedAt }: Slot) => {
    if (starts.includes(startedAt)) starts.splice(starts.lastIndexOf(startedAt), 1)
  }

  const reconsider = (track: Tracks.Track) => {
    for (const job of Tracks.impatient(track, timers.now())) if (remove(job)) add(job)
    lanes.update(track.lane)
  }

  /** For a job that was not sent, since other processes have used up the rate or met a hold. */
  const postpone = (place: Slot, { holdMillis, rateMillis }: Wait): void => {
    const { origin, track } = place
    refund(place)
    origin.spentUntil = timers.now() + rateMillis
    lanes.update(origin.lane)
    if (track === undefined || holdMillis === 0) return
    track.pace = Pace.hold(track.pace, timers.now() + holdMillis)
    reconsider(track)
  }

  const release = (place: Slot): void => {
    total.active--
    place.origin.active--
    if (!brisk.remove(place)) linger(place, -1)
    lanes.update(place.origin.lane)
  }

  return { add, remove, take, learn, postpone, release }
}
