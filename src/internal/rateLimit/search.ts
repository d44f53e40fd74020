/**
 * The search for a rate that the origin does not name. It runs in laps, each from one recovery through the next refusal
 * to the next recovery. The origin's allowance is spent at both ends, so what it accepted in between is its rate. A lap
 * starts just under that, passes it slowly, and then speeds up faster and faster, to leave a lifted limit behind.
 */
export interface Lap {
  /** Requests a millisecond, at its start and now. Infinity while no limit is known. */
  readonly base: number
  readonly rate: number
  /** How long it takes to get back to the rate that was measured. */
  readonly strideMillis: number
  /** Strides that it skips, so that it climbs steeply from the start. */
  readonly lead: number
  /** Its start, moved up by any time in which there was nothing to send. */
  readonly since: number
  readonly accepted: number
  readonly refused: number
  /** How many laps in a row were cut short although they kept under the measure, and the base of the first. */
  readonly setbacks: number
  readonly peak: number
}

const MARGIN = 0.95

/** Requests a millisecond. Above the most, pacing stops. */
const LEAST = 1 / 5000
const MOST = 20

/** A first lap starts no slower than this, since a guess that is too high is soon put right. */
const GENTLE = 20 / 1000

/** With this lead the rate doubles in one stride. */
const STEEP = 6
const SHORTEST_STRIDE_MILLIS = 250
const LONGEST_STRIDE_MILLIS = 600

/** A refusal after so many acceptances in a row is taken for the limit, and not for chance. */
const CLEAN_RUN = 8

const SETBACKS_OF_CHANCE = 3

const lapFrom = (base: number, strideMillis: number, lead: number, since: number): Lap => ({
  ...{ base, rate: base, lead, since, accepted: 0, refused: 0, setbacks: 0, peak: base },
  strideMillis: Math.max(strideMillis, SHORTEST_STRIDE_MILLIS, 3 / base)
})

export const unlimited = (since: number): Lap => lapFrom(Infinity, 0, 0, since)

export const advance = (lap: Lap, now: number): Lap => {
  const { base, lead, peak, refused, setbacks, since, strideMillis } = lap
  const accepted = lap.accepted + 1
  // Spelled out, since every response of an origin with no limit comes this way.
  if (lap.rate === Infinity)
    return { base, rate: Infinity, lead, since, accepted, refused, setbacks, peak, strideMillis }
  const strides = Math.min(now - since, accepted / base) / strideMillis
  const rate = base / MARGIN ** (strides * (strides + 2 * lead))
  return { ...lap, accepted, rate: rate > MOST ? Infinity : rate }
}

/** Slowing down has not made the refusals rarer, so they come by chance. */
export const isChancy = ({ setbacks }: Lap): boolean => setbacks >= SETBACKS_OF_CHANCE

export const hasMetLimit = (lap: Lap): boolean =>
  lap.rate < Infinity && lap.refused === 0 && lap.accepted >= CLEAN_RUN && !isChancy(lap)

/** When the origin accepts again. It began to refuse at `refusedAt`, and asked for pauses of `askedMillis`. */
export const nextLap = (lap: Lap, refusedAt: number, askedMillis: number, now: number): Lap => {
  const ranMillis = Math.max(1, refusedAt - lap.since)
  const askedFor = Math.min(askedMillis, now - refusedAt)
  // A pause that was asked for is longer than need be, but a short lap has lived on what was saved up in one.
  const wasted = (askedFor * ranMillis) / (ranMillis + 0.5 * askedFor)
  const measured = lap.accepted / (ranMillis + now - refusedAt - wasted)
  if (lap.base === Infinity) return lapFrom(Math.min(Math.max(measured, GENTLE), MOST), 0, STEEP, now)

  const isSetback = askedFor === 0 && lap.rate < lap.base / MARGIN ** 2 && lap.accepted > 2
  const setbacks = isSetback && !isChancy(lap) ? lap.setbacks + 1 : 0
  const peak = lap.setbacks > 0 ? lap.peak : lap.base
  if (setbacks >= SETBACKS_OF_CHANCE) return { ...lapFrom(peak, 0, STEEP, now), setbacks }

  // A lap that has climbed far spent most of its time below the limit.
  const climbed = Math.min((Math.min(lap.rate, MOST) - lap.base) / 3, 4 * measured)
  // After a pause of the origin's choosing the measure is only a lower bound.
  const floor = askedFor > 0 ? lap.base / 3 : 0
  const base = Math.max(LEAST, MARGIN * Math.min(Math.max(measured, climbed, floor), lap.rate, MOST))
  // The more the measure is based on, and the more a refusal costs, the more slowly it is left behind.
  const strideMillis = Math.min(0.6 * ranMillis, Math.max(LONGEST_STRIDE_MILLIS, 10 / base)) + 1.5 * askedFor
  return { ...lapFrom(base, strideMillis, 0, now), setbacks, peak }
}
