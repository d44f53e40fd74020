/** Lowers the concurrency at an origin that answers ever more slowly under load, before its requests time out. */

export interface Load {
  /** Infinity until the origin has been too slow. */
  readonly maxInFlight: number
  /** A moving average of the time to a response. */
  readonly latencyMillis: number
  /** The time to a response when the origin is not under load. */
  readonly unloadedMillis: number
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

export const initial: Load = { maxInFlight: Infinity, latencyMillis: 0, unloadedMillis: Infinity, cutAt: -Infinity }

const average = (before: number, sample: number, weight: number): number => before + weight * (sample - before)

/**
 * It is measured by the attempts that had next to no company. Those may have been for a quicker route, so it is raised
 * by any response that is slower than waiting behind all the others could explain.
 */
const unloadedAfter = ({ unloadedMillis }: Load, { inFlight }: Sample, millis: number): number => {
  if (inFlight > MIN_IN_FLIGHT) return Math.max(unloadedMillis, millis / inFlight)
  return unloadedMillis === Infinity ? millis : average(unloadedMillis, millis, 1 / 2)
}

export const onResponse = (load: Load, sample: Sample, inFlight: number, now: number): Load => {
  if (sample.sentAt < load.cutAt) return load
  const millis = now - sample.sentAt
  const latencyMillis = average(load.latencyMillis, millis, 1 / 4)
  const unloadedMillis = unloadedAfter(load, sample, millis)
  if (latencyMillis > sample.timeoutMillis / 2 && latencyMillis > SLOWDOWN * unloadedMillis) {
    const maxInFlight = Math.max(MIN_IN_FLIGHT, Math.min(load.maxInFlight, inFlight) / 2)
    return { maxInFlight, latencyMillis: latencyMillis / 2, unloadedMillis, cutAt: now }
  }
  return { maxInFlight: load.maxInFlight + INCREASE, latencyMillis, unloadedMillis, cutAt: load.cutAt }
}
