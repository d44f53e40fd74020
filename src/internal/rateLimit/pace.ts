/** The pace of one origin for one identity, as a pure function of what was sent, what came back, and when. */
import { type Allowance, allowsAt, drawOn, revise } from "./allowance.js"
import type { Report } from "./report.js"
import { advance, hasMetLimit, isChancy, type Lap, nextLap, unlimited } from "./search.js"

export interface Pace {
  /** Attempts so far. Each one's ticket is this count once it has started. */
  readonly started: number
  readonly inFlight: number
  readonly activeAt: number
  readonly acceptedAt: number
  /** The earliest start of the next attempt, by the rate or between probes. */
  readonly nextAt: number
  /** As the origin has asked. */
  readonly heldUntil: number
  readonly allowance: Allowance | undefined
  readonly lap: Lap
  /** Rises with each failure and falls with each acceptance, which tells a limit or an outage from bad luck. */
  readonly strain: number
  /** The last ticket before the pace was last lowered. What becomes of those attempts is old news. */
  readonly round: number
  /** Set from then until a later attempt is accepted. Meanwhile only probes go. */
  readonly trouble: Trouble | undefined
  /** When an outage last ended. */
  readonly recoveredAt: number
  /** Its last refusal was a 503. From an origin that refuses in another way, a bare 503 is a failure. */
  readonly refusesAsBusy: boolean
}

interface Trouble {
  readonly kind: "refused" | "down"
  readonly since: number
  readonly probeMillis: number
  /** Set if the rate is to be measured anew when it is over, to the pause that the origin asked for, or 0. */
  readonly askedMillis: number | undefined
}

/** What is known of an attempt besides its outcome. */
export interface Circumstances {
  readonly ticket: number
  /** Other requests are waiting or under way. One that is alone is left to its retry policy. */
  readonly isCrowded: boolean
  /** Its request was refused before, and has waited as told or seen others accepted since. It says nothing of them. */
  readonly isSingledOut: boolean
}

const FIRST_PROBE_MILLIS = 25
const MAX_PROBE_MILLIS = 1000

const LIMIT_STRAIN = 2.5
const OUTAGE_STRAIN = 7.5
const RELIEF = 0.25

/** How many times as much bad luck is put up with where refusals come by chance. */
const CHANCE = 3

/** A late timer may be made up for by this much. */
const SLACK_MILLIS = 4

/** An origin counts as one that accepts requests for this long after it last did. */
const GRACE_MILLIS = 12_000

/** What has been learned is dropped after this long with nothing to send. */
export const MEMORY_MILLIS = 60_000

export const initial = (now: number): Pace => ({
  started: 0,
  inFlight: 0,
  activeAt: now,
  acceptedAt: -Infinity,
  nextAt: 0,
  heldUntil: 0,
  allowance: undefined,
  lap: unlimited(now),
  strain: 0,
  round: 0,
  trouble: undefined,
  recoveredAt: -Infinity,
  refusesAsBusy: false
})

/** A copy to be changed before anybody sees it. Spreads, which are slow with fractions, took a twentieth of a request. */
const draftOf = (pace: Pace): { -readonly [Name in keyof Pace]: Pace[Name] } => ({
  started: pace.started,
  inFlight: pace.inFlight,
  activeAt: pace.activeAt,
  acceptedAt: pace.acceptedAt,
  nextAt: pace.nextAt,
  heldUntil: pace.heldUntil,
  allowance: pace.allowance,
  lap: pace.lap,
  strain: pace.strain,
  round: pace.round,
  trouble: pace.trouble,
  recoveredAt: pace.recoveredAt,
  refusesAsBusy: pace.refusesAsBusy
})

/** When the next attempt may start. */
export const opensAt = ({ allowance, heldUntil, inFlight, nextAt }: Pace): number =>
  Math.max(nextAt, heldUntil, allowsAt(allowance, inFlight))

/** Until when the origin itself has said that it will take nothing. */
export const closedUntil = ({ allowance, heldUntil }: Pace): number => Math.max(heldUntil, allowsAt(allowance, 0))

/** Infinity if there is no limit to keep to. */
export const perSecond = ({ lap }: Pace): number => lap.rate * 1000

/** Whether refusals are a matter of pace, since other requests get through or still may. */
export const isServing = ({ acceptedAt, inFlight, trouble }: Pace, now: number): boolean =>
  now - acceptedAt < GRACE_MILLIS || (inFlight > 0 && now - (trouble?.since ?? now) < GRACE_MILLIS)

export const start = (given: Pace, now: number): Pace => {
  const idleMillis = given.inFlight > 0 ? 0 : Math.max(0, now - Math.max(given.activeAt, opensAt(given)))
  const isForgotten = idleMillis > MEMORY_MILLIS
  const pace = draftOf(isForgotten ? initial(now) : given)
  const { allowance, lap, nextAt, started, trouble } = pace
  const gap = Math.max(1 / lap.rate, trouble?.probeMillis ?? 0)
  pace.started++
  pace.inFlight++
  pace.nextAt = gap === 0 ? 0 : Math.max(nextAt, Math.min(Math.max(nextAt, now - SLACK_MILLIS), now) + gap)
  pace.allowance = drawOn(allowance, started, now)
  if (idleMillis > SLACK_MILLIS && !isForgotten) pace.lap = { ...lap, since: lap.since + idleMillis }
  return pace
}

export const hold = (pace: Pace, until: number): Pace => ({ ...pace, heldUntil: Math.max(pace.heldUntil, until) })

const toleranceOf = (lap: Lap): number => (isChancy(lap) ? CHANCE : 1)

const accept = (pace: Pace, ticket: number, now: number): Pace => {
  const { round, trouble } = pace
  if (trouble === undefined) {
    const tolerance = toleranceOf(pace.lap)
    const next = draftOf(pace)
    next.acceptedAt = now
    next.lap = advance(pace.lap, now)
    next.strain = Math.max(0, Math.min(pace.strain, LIMIT_STRAIN * tolerance) - RELIEF * tolerance)
    return next
  }
  const counted = { ...pace.lap, accepted: pace.lap.accepted + 1 }
  if (ticket <= round) return { ...pace, acceptedAt: now, lap: counted }
  const { askedMillis, kind, since } = trouble
  const resumed = { ...counted, since: counted.since + now - since }
  const lap = askedMillis === undefined ? resumed : nextLap(counted, since, askedMillis, now)
  const nextAt = Math.min(pace.nextAt, now + 1 / lap.rate)
  const recoveredAt = kind === "down" ? now : pace.recoveredAt
  return { ...pace, acceptedAt: now, lap, nextAt, recoveredAt, strain: 0, trouble: undefined }
}

/** Lets only probes go, further apart with each one that fails. */
const probe = (pace: Pace, kind: Trouble["kind"], askedMillis: number | undefined, now: number): Pace => {
  const { lap, started, trouble } = pace
  const gap = 1 / lap.rate
  const first = gap > 0 ? gap : FIRST_PROBE_MILLIS
  const probeMillis = trouble ? Math.max(gap, Math.min(2 * trouble.probeMillis, MAX_PROBE_MILLIS)) : first
  return {
    ...pace,
    round: started,
    nextAt: Math.max(pace.nextAt, now + (trouble || gap === 0 ? probeMillis : 0)),
    trouble: { kind, since: trouble?.since ?? now, probeMillis, askedMillis }
  }
}

const refuse = (given: Pace, { quota, waitMillis = 0 }: Report, { isCrowded, ticket }: Circumstances, now: number) => {
  const pace = waitMillis > 0 ? hold(given, now + waitMillis) : given
  const { lap, trouble } = pace
  if (ticket <= pace.round) return pace
  // A quota says all that there is to know of the rate.
  const isExplained = quota?.remaining === 0 && waitMillis > 0
  if (trouble !== undefined || isExplained) return probe(pace, "refused", trouble?.askedMillis, now)
  const strain = pace.strain + Number(isCrowded)
  if (waitMillis === 0 && strain < LIMIT_STRAIN * toleranceOf(lap) && !hasMetLimit(lap)) {
    return { ...pace, strain, lap: { ...lap, refused: lap.refused + 1 } }
  }
  return probe(pace, "refused", waitMillis, now)
}

const fail = (pace: Pace, { isCrowded, ticket }: Circumstances, now: number): Pace => {
  if (ticket <= pace.round) return pace
  const strain = pace.strain + Number(isCrowded)
  const isOutage = pace.trouble !== undefined || strain >= OUTAGE_STRAIN
  return isOutage ? probe(pace, "down", pace.trouble?.askedMillis, now) : { ...pace, strain }
}

/** A 503 that comes back as soon as the requests do is a rate limit: nginx's, for one. */
export const kindOf = (pace: Pace, { isBusy, kind }: Report, now: number): Report["kind"] => {
  const { lap, recoveredAt, refusesAsBusy, trouble } = pace
  const isLimit =
    now - recoveredAt < MAX_PROBE_MILLIS || (refusesAsBusy && lap.rate < Infinity) || trouble?.kind === "refused"
  return isBusy && isLimit ? "refused" : kind
}

/** After an attempt has ended, however it did. */
export const hear = (given: Pace, report: Report, circumstances: Circumstances, now: number): Pace => {
  const { isSingledOut, ticket } = circumstances
  const kind = kindOf(given, report, now)
  const pace = draftOf(given)
  pace.inFlight--
  pace.activeAt = now
  if (!isSingledOut) pace.allowance = revise(given.allowance, report, ticket, given.started, now)
  if (kind === "accepted") return accept(pace, ticket, now)
  if (kind === "unknown" || isSingledOut) return pace
  // Among other refusals, a 503 is given the benefit of the doubt but proves nothing.
  if (kind === "refused" && (given.trouble?.kind !== "refused" || !report.isBusy)) pace.refusesAsBusy = !!report.isBusy
  return kind === "refused" ? refuse(pace, report, circumstances, now) : fail(pace, circumstances, now)
}
