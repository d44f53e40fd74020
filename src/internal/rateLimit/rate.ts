/**
 * Finds a rate that the origin does not name. The search goes in cycles: send until refused, pause until accepted again.
 * What the origin accepted in one cycle gives the rate for the next. A cycle starts just under that rate, passes it
 * slowly, and then climbs faster and faster, so that a limit which has been lifted is soon left behind.
 *
 * Rates are in requests per millisecond.
 */

export interface Rate {
  /** The rate at the start of this cycle. Infinity while no limit is known. */
  readonly start: number
  /** The time scale of the climb. */
  readonly climbMillis: number
  /** The start is only a guess, so the rate doubles in each `climbMillis`, as in TCP's slow start. */
  readonly isSlowStart: boolean
  /** What the origin has usually accepted in recent cycles, pauses included. It is 0 until that is known. */
  readonly throughput: number
  /** Rises with each cycle that gets less through than usual, and falls with each that gets more. */
  readonly setbacks: number
}

/** From one time when the origin began to accept until the next. */
export interface Cycle {
  readonly accepted: number
  /** The time spent sending, without any in which there was nothing to send. */
  readonly sendingMillis: number
  /** From the refusal that ended the sending until a probe was accepted. */
  readonly pauseMillis: number
  /** The origin asked for the pause. */
  readonly wasAsked: boolean
}

/** A cycle starts at this share of the estimate. */
const MARGIN = 0.95

const MIN_RATE = 1 / 60_000

/** Above this, pacing stops. */
const MAX_RATE = 20

/** A guess that is too high is soon put right, so slow start begins at no less than 20 a second. */
const MIN_SLOW_START = 20 / 1000

/** A pause this long is taken for a wait that the origin imposes, even if it did not ask for one. */
const LONG_PAUSE_MILLIS = 1000

/** Such a wait may be a penalty, which says little about the limit. So it never divides the rate by more than this. */
const MAX_CUT = 3

const MIN_CLIMB_MILLIS = 250
const USUAL_CLIMB_MILLIS = 600

/** At a true limit, slowing down costs no throughput. So one below these shares of the usual is a setback, or a slump. */
const SETBACK = 0.9
const SLUMP = 0.8

/** After this many setbacks it is plain that slowing down does not help. */
const MAX_SETBACKS = 3.5

/** A cycle that gets more through than usual makes up for a setback if it is this long, and otherwise in part. */
const GOOD_RUN = 60

export const unlimited: Rate = {
  start: Infinity,
  climbMillis: Infinity,
  isSlowStart: false,
  throughput: 0,
  setbacks: 0
}

/** The rate after sending for so long in one cycle. */
export const current = ({ climbMillis, isSlowStart, start }: Rate, sendingMillis: number): number => {
  if (start === Infinity) return Infinity
  const steps = sendingMillis / climbMillis
  const rate = isSlowStart ? start * 2 ** steps : start / MARGIN ** (steps * steps)
  return rate > MAX_RATE ? Infinity : rate
}

/** Whether the origin refuses at random, or for other reasons that have nothing to do with our rate. */
export const isPointless = ({ setbacks }: Rate): boolean => setbacks >= MAX_SETBACKS

const throughputOf = ({ accepted, pauseMillis, sendingMillis }: Cycle): number =>
  accepted / Math.max(1, sendingMillis + pauseMillis)

const isWait = ({ pauseMillis, wasAsked }: Cycle): boolean => wasAsked || pauseMillis > LONG_PAUSE_MILLIS

/** The limit as one cycle shows it. */
const estimate = (rate: Rate, cycle: Cycle): number => {
  const throughput = throughputOf(cycle)
  const reached = Math.min(current(rate, cycle.sendingMillis), MAX_RATE)
  // A cycle that has climbed far spent most of its time below the limit.
  const climbed = Math.min((reached - rate.start) / 3, 4 * throughput)
  if (!isWait(cycle)) return MARGIN * Math.min(Math.max(throughput, climbed), reached)

  // A wait may be longer than the limit needs. The limit then lies between the rates with it and without it.
  const sendingRate = Math.min(Math.max(cycle.accepted / Math.max(1, cycle.sendingMillis), rate.start), reached)
  return Math.max(Math.sqrt(throughput * sendingRate), sendingRate / MAX_CUT, climbed)
}

const setbacksAfter = ({ setbacks, throughput: usual }: Rate, cycle: Cycle): number => {
  const throughput = throughputOf(cycle)
  if (throughput > usual) return Math.max(0, setbacks - Math.min(1, cycle.accepted / GOOD_RUN))
  return throughput < SETBACK * usual && !cycle.wasAsked ? setbacks + 1 : setbacks
}

/** No doubling is quicker than three requests, or than a quarter of the pause that going too far would cost again. */
const slowStart = (start: number, { pauseMillis }: Cycle) => ({
  start,
  climbMillis: Math.max(MIN_CLIMB_MILLIS, 3 / start, pauseMillis / 4),
  isSlowStart: true
})

/** The longer the measurement, and the more a refusal costs, the more slowly the estimate is left behind. */
const carefulStart = (start: number, cycle: Cycle) => {
  const trustMillis = Math.min(0.6 * cycle.sendingMillis, Math.max(USUAL_CLIMB_MILLIS, 10 / start))
  const costMillis = isWait(cycle) ? 1.25 * cycle.pauseMillis : 0
  return { start, climbMillis: Math.max(MIN_CLIMB_MILLIS, 3 / start, trustMillis + costMillis), isSlowStart: false }
}

/** The rate for the next cycle, once the origin accepts again. */
export const next = (rate: Rate, cycle: Cycle): Rate => {
  const throughput = throughputOf(cycle)
  // The first cycle lives on the allowance that the origin had saved up, so it is no measure of what is usual.
  if (rate.start === Infinity) {
    const start = Math.min(Math.max(throughput, MIN_SLOW_START), MAX_RATE)
    return { ...slowStart(start, cycle), throughput: 0, setbacks: rate.setbacks }
  }

  const setbacks = isPointless(rate) ? 0 : setbacksAfter(rate, cycle)
  if (setbacks >= MAX_SETBACKS) return { ...unlimited, setbacks }

  const start = Math.max(MIN_RATE, estimate(rate, cycle))
  // A slump may be a passing mishap, so the estimate is put to the test at once.
  const isSlump = throughput < SLUMP * rate.throughput
  const climb = isSlump && !cycle.wasAsked ? slowStart(start, cycle) : carefulStart(start, cycle)
  const usual = isSlump || rate.throughput === 0 ? throughput : Math.sqrt(throughput * rate.throughput)
  return { ...climb, throughput: usual, setbacks }
}
