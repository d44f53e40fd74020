/**
 * The search for a rate that the origin does not name. At each refusal its allowance is empty, so what it accepted
 * between two refusals, over the time between them, is its rate. A lap starts just under that, passes it slowly, and
 * then speeds up faster and faster, so that a limit which has been lifted is soon left behind.
 */
export interface Lap {
  /** Requests a millisecond at its start. Infinity while no limit is known. */
  readonly base: number
  /** After how many acceptances it is back at the rate that was measured. */
  readonly stride: number
  /** Its start, moved up by any time in which there was nothing to send. */
  readonly since: number
  readonly accepted: number
  readonly refused: number
}

const P = (globalThis as any).P ?? {}
const MARGIN = P.margin ?? 0.93

/** Requests a millisecond. Above the most, pacing stops. */
const LEAST = 1 / 5000
const MOST = 20

/** A first lap starts no slower than this, since a guess that is too high is soon put right. */
const GENTLE = P.gentle ?? 20 / 1000

const SHORTEST_STRIDE = P.shortest ?? 3
const LONGEST_STRIDE = P.longest ?? 40

/** A refusal after so many acceptances in a row is taken for the limit, and not for chance. */
const CLEAN_RUN = P.clean ?? 20

export const unlimited = (since: number): Lap => ({ base: Infinity, stride: 1, since, accepted: 0, refused: 0 })

export const rateOf = ({ accepted, base, stride }: Lap): number => {
  const rate = base === Infinity ? base : base / MARGIN ** ((accepted / stride) ** 2)
  return rate > MOST ? Infinity : rate
}

export const hasMetLimit = (lap: Lap): boolean =>
  rateOf(lap) < Infinity && lap.refused === 0 && lap.accepted >= CLEAN_RUN

/** Once the origin accepts again after its first refusals. All that it took until now gives a first guess. */
export const firstLap = ({ accepted, since }: Lap, inFlight: number, now: number): Lap => ({
  base: Math.min(Math.max((accepted + inFlight) / Math.max(1, now - since), GENTLE), MOST),
  stride: SHORTEST_STRIDE,
  since: now,
  accepted: 0,
  refused: 0
})

/** After a refusal that asked for this pause, or for none. */
export const nextLap = (lap: Lap, inFlight: number, waitMillis: number, now: number): Lap => {
  const millis = Math.max(1, now - lap.since)
  // A short lap has lived on what the origin saved up during the pause before it.
  const measured = (lap.accepted + inFlight) / (millis + waitMillis ** 2 / (waitMillis + millis))
  const base = Math.max(LEAST, MARGIN * Math.min(measured, rateOf(lap), MOST))
  // The more it is based on, and the more a refusal costs, the more slowly the measure is left behind.
  const longest = LONGEST_STRIDE + (P.cost ?? 3) * waitMillis * base
  const stride = Math.max(
    SHORTEST_STRIDE,
    Math.min(lap.accepted * (waitMillis > 0 ? (P.sw ?? 1) : (P.s ?? 0.8)), longest)
  )
  return { base, stride, since: now + waitMillis, accepted: 0, refused: 0 }
}
