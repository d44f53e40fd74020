/**
 * Decides when the next request may go to one origin. It is a pure state machine, drawn in docs/architecture.md:
 *
 *   Sending --refusals--> Limited --a probe is accepted--> Sending, at a newly measured rate
 *   Sending --failures--> Down    --a probe is accepted--> Sending, at the same rate
 *
 * In every state it also keeps to what the origin has said: a wait that it asked for, and what is left of its quota.
 */
import type { Quota } from "../http/quotas.js"
import * as Budget from "./budget.js"
import * as Load from "./load.js"
import * as Rate from "./rate.js"

/** What the outcome of one attempt says about the origin. */
export type Signal =
  /** The origin dealt with the request, whatever the status. */
  | { readonly _tag: "Accepted"; readonly quota: Quota | undefined }
  | Refused
  | Failed
  /** An attempt that was given up, or that says nothing about other requests. */
  | { readonly _tag: "Unknown" }

/** How an origin shows that it takes nothing. "error" is a 500, and "gateway" any other failure after sending. */
export type Sign = "refusal" | "no credit" | "no connection" | "gateway" | "error" | "silence"

export const isOutOfReach = (sign: Sign): boolean => sign === "no connection" || sign === "silence"

/** The origin turned the request away for its rate. */
export interface Refused {
  readonly _tag: "Refused"
  readonly sign: Sign
  /** The wait that it asks for, or 0. */
  readonly waitMillis: number
  readonly isQuotaSpent: boolean
}

/** No connection, or a status such as 502. Some origins also refuse with a bare 503, which is `isOverloaded`. */
export interface Failed {
  readonly _tag: "Failed"
  readonly sign: Sign
  readonly isOverloaded: boolean
  /** It is enough by itself to show an outage. */
  readonly isOutage?: boolean
}

export const unknown: Signal = { _tag: "Unknown" }

export type State = { readonly _tag: "Sending" } | Trouble

/** Only probes are sent, each twice as long after the one before. */
export interface Trouble {
  readonly _tag: "Limited" | "Down"
  readonly since: number
  /** That of the last probe. */
  readonly sign: Sign
  /** When each status was first met, since the origin was last out of reach. */
  readonly firstMetAt: Readonly<Partial<Record<Sign, number>>>
  readonly probes: number
  readonly gapMillis: number
  /** How long probes have been failing. A long wait that the origin asked for counts only in part. */
  readonly failingMillis: number
  /** The origin said that its quota was spent. */
  readonly isQuotaSpent: boolean
  /** A request was refused again after the wait that was named for it, so the cause may not be the rate at all. */
  readonly isRateInDoubt?: boolean
  /** When it turned the last probe away, the origin was still working on an earlier attempt. */
  readonly isBusy: boolean
}

export interface Limiter {
  readonly state: State
  readonly rate: Rate.Rate
  readonly budget: Budget.Budget | undefined
  readonly load: Load.Load
  /** The attempts so far. Each one's number is this count once it has been sent. */
  readonly sent: number
  readonly inFlight: number
  /** The attempts up to this number were sent before the last slowdown, so their failures are old news. */
  readonly staleUpTo: number
  /** The attempts of this cycle that were not turned away, and the time that it took to send them. */
  readonly accepted: number
  readonly sendingMillis: number
  /** Rises with each refusal or failure and falls with each acceptance, which tells a limit from bad luck. */
  readonly errorScore: number
  /** The earliest time for the next attempt, by the rate or the gap between probes. */
  readonly nextAt: number
  /** The end of the wait that the origin has asked for. */
  readonly heldUntil: number
  readonly lastSentAt: number
  /** When the newest of the accepted attempts was sent. */
  readonly acceptedSentAt: number
  readonly probeFailedAt: number
  readonly outageEndedAt: number
  /** The failures before this time are explained by an outage that was too long to be a run of bad items. */
  readonly excusedUntil: number
  /** This origin's bare 503s are refusals. */
  readonly refusesWith503: boolean
  /** It has answered some request with 500 again and again, while it took others. */
  readonly errsOnBadItems: boolean
}

/** What the limiter needs to know of an attempt when it ends. */
export interface Sent extends Load.Sample {
  readonly number: number
  /** A scout is expected to be refused, so it does not count as a probe that failed. */
  readonly isScout: boolean
}

const FIRST_GAP_MILLIS = 25
const MAX_GAP_MILLIS = { Limited: 5000, Down: 1000 }

/** Probes that fail for this long have met a closed window or a ban. */
const BLOCKED_MILLIS = 3000

/** Probes find their way past a run of bad items sooner than this. */
const SURE_OUTAGE_MILLIS = 2000

/** The most that one failed probe adds to `failingMillis`. */
const MAX_COUNTED_WAIT_MILLIS = 20_000

/** The error scores at which refusals are a limit and failures an outage, and what an acceptance takes off. */
const LIMIT_SCORE = 2.5
const OUTAGE_SCORE = 7.5
const ACCEPTANCE_SCORE = 0.25

/** Where slowing down has not helped, this many times as much bad luck is put up with. */
const TOLERANCE = 3

/** A refusal after this many acceptances at a measured rate is the limit, and not bad luck. */
const CLEAN_RUN = 12

/** A 503 this soon after an outage came back with the requests, so it is a rate limit. nginx's is, by default. */
const RELAPSE_MILLIS = 1000

/** A late timer may be made up for by this much. */
const TIMER_SLACK_MILLIS = 4

/** What has been learned is forgotten after this long with nothing to send. */
const MEMORY_MILLIS = 60_000

const sending: State = { _tag: "Sending" }

export const initial = (now: number): Limiter => ({
  state: sending,
  rate: Rate.unlimited,
  budget: undefined,
  load: Load.initial,
  sent: 0,
  inFlight: 0,
  staleUpTo: 0,
  accepted: 0,
  sendingMillis: 0,
  errorScore: 0,
  nextAt: 0,
  heldUntil: 0,
  lastSentAt: now,
  acceptedSentAt: -Infinity,
  probeFailedAt: -Infinity,
  outageEndedAt: -Infinity,
  excusedUntil: -Infinity,
  refusesWith503: false,
  errsOnBadItems: false
})

/** When the next attempt may be sent. Infinity means once another has ended. */
export const opensAt = ({ budget, heldUntil, inFlight, load, nextAt }: Limiter): number =>
  inFlight + 1 > load.maxInFlight ? Infinity : Math.max(nextAt, heldUntil, Budget.opensAt(budget, inFlight))

/** Until when the origin itself has said that it will take nothing. */
export const closedUntil = ({ budget, heldUntil }: Limiter): number => Math.max(heldUntil, Budget.opensAt(budget, 0))

/** Whether probes have been refused for longer than finding a rate explains. */
export const isBlocked = ({ state }: Limiter): boolean =>
  state._tag === "Limited" && state.failingMillis >= BLOCKED_MILLIS

/** Whether the origin takes nothing just now, by its word or by its refusals. */
export const isHeld = (limiter: Limiter, now: number): boolean => closedUntil(limiter) > now || isBlocked(limiter)

/** Infinity if there is no rate to keep to. */
export const perSecond = ({ rate, sendingMillis }: Limiter): number => 1000 * Rate.current(rate, sendingMillis)

/** After a wait that the origin named, a further refusal begins a new hold. Bare refusals are all one hold. */
export const hasRunOut = (limiter: Limiter, now: number): boolean => {
  const { heldUntil, state } = limiter
  const wasNamed = state._tag === "Sending" || heldUntil > state.since
  return wasNamed && closedUntil(limiter) <= now
}

/** Whether an attempt's refusal or failure tells nothing that the last slowdown did not. */
export const isOldNews = ({ staleUpTo }: Limiter, { isScout, number }: Sent): boolean => isScout || number <= staleUpTo

export const isExpired = (limiter: Limiter, now: number): boolean =>
  limiter.inFlight === 0 && now - Math.max(limiter.lastSentAt, limiter.nextAt, closedUntil(limiter)) > MEMORY_MILLIS

export const hasLearned = ({ budget, heldUntil, load, staleUpTo }: Limiter): boolean =>
  staleUpTo > 0 || heldUntil > 0 || budget !== undefined || load.maxInFlight < Infinity

/** Drops what has been learned about limits, but not the attempts that are in flight. */
export const forget = ({ acceptedSentAt, inFlight, load, sent }: Limiter, now: number): Limiter => ({
  ...initial(now),
  acceptedSentAt,
  inFlight,
  load,
  sent
})

export const hold = (limiter: Limiter, until: number): Limiter => ({
  ...limiter,
  heldUntil: Math.max(limiter.heldUntil, until)
})

export const doubtRate = (limiter: Limiter): Limiter =>
  limiter.state._tag === "Limited" ? { ...limiter, state: { ...limiter.state, isRateInDoubt: true } } : limiter

const rateGapMillis = ({ rate, sendingMillis }: Limiter): number => 1 / Rate.current(rate, sendingMillis)

/** The time from one attempt to the next. */
export const gapMillisOf = (limiter: Limiter): number =>
  limiter.state._tag === "Sending" ? rateGapMillis(limiter) : limiter.state.gapMillis

const toleranceOf = ({ rate }: Limiter): number => (Rate.isPointless(rate) ? TOLERANCE : 1)

/** Probes go by the clock and never wait for one another, since one may be waiting for a nested request. */
const withWiderGap = (state: Trouble): Trouble => ({
  ...state,
  probes: state.probes + 1,
  gapMillis: Math.max(state.gapMillis, Math.min(2 * state.gapMillis, MAX_GAP_MILLIS[state._tag]))
})

/** For an outage that has shown itself elsewhere. Its first probe is due at once. */
export const downSince = (since: number, sign: Sign): Limiter => ({
  ...initial(since),
  state: {
    _tag: "Down",
    since,
    sign,
    firstMetAt: { [sign]: since },
    probes: 0,
    gapMillis: FIRST_GAP_MILLIS,
    failingMillis: 0,
    isQuotaSpent: false,
    isBusy: false
  }
})

export const onSent = (before: Limiter, now: number): Limiter => {
  // In trouble a long gap is one between probes.
  const limiter = before.state._tag === "Sending" && isExpired(before, now) ? initial(now) : before
  const { nextAt, sent, state } = limiter
  const gapMillis = gapMillisOf(limiter)
  const dueAt = Math.min(Math.max(nextAt, now - TIMER_SLACK_MILLIS), now)
  const spentMillis = gapMillis > 0 ? gapMillis : now - limiter.lastSentAt
  return {
    ...limiter,
    sent: sent + 1,
    state: state._tag === "Sending" ? state : withWiderGap(state),
    inFlight: limiter.inFlight + 1,
    accepted: limiter.accepted + 1,
    sendingMillis: limiter.sendingMillis + (state._tag === "Sending" ? spentMillis : 0),
    nextAt: gapMillis > 0 ? Math.max(nextAt, dueAt + gapMillis) : 0,
    lastSentAt: now,
    budget: Budget.onSent(limiter.budget, now)
  }
}

/** From Limited or Down back to Sending. */
const resume = (limiter: Limiter, state: Trouble, now: number): Limiter => {
  const resumed = { ...limiter, state: sending, errorScore: 0 }
  if (state._tag === "Down") {
    const excuse = state.failingMillis >= SURE_OUTAGE_MILLIS && { excusedUntil: now, errsOnBadItems: false }
    return { ...resumed, ...excuse, outageEndedAt: now, nextAt: now }
  }
  // A quota that is reported with every response says all that there is to know of the rate.
  if (state.isQuotaSpent && limiter.budget !== undefined) return { ...resumed, nextAt: now }
  if (state.isRateInDoubt === true) return { ...resumed, nextAt: now }
  const { accepted, heldUntil, sendingMillis } = limiter
  const cycle = { accepted, sendingMillis, pauseMillis: now - state.since, wasAsked: heldUntil > state.since }
  const rate = Rate.next(limiter.rate, cycle)
  return { ...resumed, rate, accepted: 0, sendingMillis: 0, nextAt: limiter.lastSentAt + 1 / rate.start }
}

/** Into Limited or Down, or on to the next probe. */
const backOff = (limiter: Limiter, attempt: Sent, cause: Refused | Failed, now: number): Limiter => {
  const { inFlight, sent, state } = limiter
  const _tag: Trouble["_tag"] = cause._tag === "Refused" ? "Limited" : "Down"
  const { sign } = cause
  const isQuotaSpent = cause._tag === "Refused" && cause.isQuotaSpent
  // More attempts are in flight than were sent after this one.
  const isBusy = inFlight > sent - attempt.number
  const leastGapMillis = rateGapMillis(limiter)
  if (state._tag === "Sending") {
    const gapMillis = leastGapMillis || FIRST_GAP_MILLIS
    const probing = {
      _tag,
      since: now,
      sign,
      firstMetAt: { [sign]: now },
      probes: 0,
      gapMillis,
      failingMillis: 0,
      isQuotaSpent,
      isBusy
    }
    return { ...limiter, state: probing, staleUpTo: sent, nextAt: limiter.nextAt || now + gapMillis }
  }
  const gapMillis = Math.max(leastGapMillis, Math.min(state.gapMillis, MAX_GAP_MILLIS[_tag]))
  const failingMillis = Math.min(now - state.since, state.failingMillis + MAX_COUNTED_WAIT_MILLIS)
  const firstMetAt = isOutOfReach(sign) ? {} : { [sign]: now, ...state.firstMetAt }
  return {
    ...limiter,
    state: { ...state, _tag, sign, firstMetAt, gapMillis, failingMillis, isBusy },
    staleUpTo: sent,
    nextAt: now + gapMillis,
    probeFailedAt: now
  }
}

const onAccepted = (limiter: Limiter, attempt: Sent, quota: Quota | undefined, now: number): Limiter => {
  const { inFlight, sent, state } = limiter
  const tolerance = toleranceOf(limiter)
  const next = {
    ...limiter,
    inFlight: inFlight - 1,
    budget: Budget.onAccepted(limiter.budget, quota, attempt.number, sent, now),
    load: Load.onResponse(limiter.load, attempt, inFlight, now),
    errorScore: Math.max(0, Math.min(limiter.errorScore, LIMIT_SCORE * tolerance) - ACCEPTANCE_SCORE * tolerance),
    acceptedSentAt: Math.max(limiter.acceptedSentAt, attempt.sentAt)
  }
  return state._tag === "Sending" || attempt.number <= limiter.staleUpTo ? next : resume(next, state, now)
}

/** Whether a bare refusal is the limit, and not bad luck. */
const hasMetLimit = (limiter: Limiter): boolean => {
  const { accepted, errorScore, rate } = limiter
  const wasCleanRun = rate.start < Infinity && accepted >= CLEAN_RUN && errorScore === 0
  return (wasCleanRun && !Rate.isPointless(rate)) || errorScore + 1 >= LIMIT_SCORE * toleranceOf(limiter)
}

const onRefused = (before: Limiter, attempt: Sent, refusal: Refused, now: number): Limiter => {
  const { waitMillis } = refusal
  // A wait that is named now is newer than any quota, and wins over it.
  const limiter = waitMillis > 0 ? { ...hold(before, now + waitMillis), budget: undefined } : before
  // Even a wait that is old news has to end with a probe, and not with every request at once.
  const needsProbe = waitMillis > 0 && limiter.state._tag === "Sending"
  if (isOldNews(limiter, attempt) && !needsProbe) return limiter
  const isBadLuck = limiter.state._tag === "Sending" && waitMillis === 0 && !hasMetLimit(limiter)
  if (isBadLuck) return { ...limiter, errorScore: limiter.errorScore + 1 }
  return backOff({ ...limiter, errorScore: 0 }, attempt, refusal, now)
}

const onFailed = (limiter: Limiter, attempt: Sent, failure: Failed, now: number): Limiter => {
  if (isOldNews(limiter, attempt)) return limiter
  const errorScore = limiter.errorScore + 1
  const isOutage = limiter.state._tag === "Down" || failure.isOutage === true || errorScore >= OUTAGE_SCORE
  return isOutage ? backOff(limiter, attempt, failure, now) : { ...limiter, errorScore }
}

/** A bare 503 is a refusal at an origin that is known to refuse in that way, and otherwise a failure. */
export const interpret = (limiter: Limiter, signal: Signal, now: number): Signal => {
  if (signal._tag !== "Failed" || !signal.isOverloaded) return signal
  const isLimit = limiter.refusesWith503 || now - limiter.outageEndedAt < RELAPSE_MILLIS
  return isLimit ? { _tag: "Refused", sign: signal.sign, waitMillis: 0, isQuotaSpent: false } : signal
}

/** After an attempt has ended, however it did. */
export const onEnded = (before: Limiter, attempt: Sent, given: Signal, now: number): Limiter => {
  const signal = interpret(before, given, now)
  if (signal._tag === "Accepted") return onAccepted(before, attempt, signal.quota, now)
  const limiter = { ...before, inFlight: before.inFlight - 1, accepted: Math.max(0, before.accepted - 1) }
  if (signal._tag === "Unknown") return limiter
  if (signal._tag === "Failed") return onFailed(limiter, attempt, signal, now)
  return onRefused({ ...limiter, refusesWith503: given._tag === "Failed" }, attempt, signal, now)
}
