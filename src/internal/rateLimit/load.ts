/** Lowers the concurrency at an origin that answers ever more slowly under load, before its requests time out. */

export interface Load {
  /** Infinity until the origin has been too slow. */
  readonly maxInFlight: number
  /** A moving average of the time to a response. */
  readonly latencyMillis: number
  /** The time to a response when the origin is not under load. */
  readonly unloadedMillis: number
  /** Attempts that were sent before the first cut had no abandoned ones ahead of them at the origin. */
  readonly firstCutAt: number
  /** Attempts that were sent before the last cut say nothing about the present concurrency. */
  readonly cutAt: number
}

/** One response's timing. */
export interface Sample {
  readonly sentAt: number
  /** The attempts in flight when it was sent, itself included. */
  readonly inFlight: number
  readonly timeoutMillis: number
}

const MIN_IN_FLIGHT = 2

/** An origin that is not this many times slower under load is simply slow, and fewer requests would not help. */
const SLOWDOWN = 3

/** Eight responses in good time allow one more in flight. */
const INCREASE = 1 / 8

export const initial: Load = {
  maxInFlight: Infinity,
  latencyMillis: 0,
  unloadedMillis: Infinity,
  firstCutAt: Infinity,
  cutAt: -Infinity
}

const average = (before: number, sample: number, weight: number): number => before + weight * (sample - before)

const hadNoCompany = ({ inFlight }: Sample): boolean => inFlight <= MIN_IN_FLIGHT

/** Until an attempt with no company has been answered, any other has to stand for it. */
const unloadedAfter = ({ unloadedMillis }: Load, sample: Sample, millis: number): number => {
  if (unloadedMillis === Infinity) return millis
  return hadNoCompany(sample) ? average(unloadedMillis, millis, 1 / 2) : unloadedMillis
}

/** Whether a response was slow without any load, so that the quicker ones before it were for another route. */
const isSlowByItself = ({ firstCutAt, unloadedMillis }: Load, sample: Sample, millis: number): boolean =>
  hadNoCompany(sample) && sample.sentAt < firstCutAt && millis > SLOWDOWN * unloadedMillis

export const onResponse = (load: Load, sample: Sample, inFlight: number, now: number): Load => {
  const millis = now - sample.sentAt
  if (isSlowByItself(load, sample, millis)) return { ...initial, unloadedMillis: millis }
  if (sample.sentAt < load.cutAt) return load

  const { cutAt, firstCutAt } = load
  const latencyMillis = average(load.latencyMillis, millis, 1 / 4)
  const unloadedMillis = unloadedAfter(load, sample, millis)
  const isOverloaded = latencyMillis > sample.timeoutMillis / 2 && latencyMillis > SLOWDOWN * unloadedMillis
  if (!isOverloaded)
    return { maxInFlight: load.maxInFlight + INCREASE, latencyMillis, unloadedMillis, firstCutAt, cutAt }
  return {
    maxInFlight: Math.max(MIN_IN_FLIGHT, Math.min(load.maxInFlight, inFlight) / 2),
    latencyMillis: latencyMillis / 2,
    unloadedMillis,
    firstCutAt: Math.min(firstCutAt, now),
    cutAt: now
  }
}
