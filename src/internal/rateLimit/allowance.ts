/** What is left of a quota that the origin has told of. */
import type { Report } from "./report.js"

export interface Allowance {
  readonly remaining: number
  readonly resetsAt: number
  /** How many attempts had started when this was learned. The answer to a later one is newer news. */
  readonly asOf: number
  /** The reset has passed, and one request has gone ahead to see. */
  readonly isGuess: boolean
}

/** How long the others wait for the first request after a reset to bring the new quota. */
const SCOUT_MILLIS = 1000

/** Attempts under way may not have been counted yet. */
export const allowsAt = (allowance: Allowance | undefined, inFlight: number): number =>
  allowance === undefined || allowance.remaining > inFlight ? 0 : allowance.resetsAt

/** After an attempt has started, with `started` before it. */
export const drawOn = (allowance: Allowance | undefined, started: number, now: number): Allowance | undefined =>
  allowance === undefined || now < allowance.resetsAt
    ? allowance
    : { remaining: 1, resetsAt: now + SCOUT_MILLIS, asOf: started, isGuess: true }

/** Answers overtake one another, so an older one can only lower what remains. */
export const revise = (
  allowance: Allowance | undefined,
  { kind, quota }: Report,
  ticket: number,
  started: number,
  now: number
): Allowance | undefined => {
  const isNewer = allowance === undefined || ticket > allowance.asOf
  if (quota === undefined) return isNewer && kind === "accepted" ? undefined : allowance
  const { remaining, resetMillis } = quota
  if (!isNewer && remaining >= allowance.remaining) return allowance
  // Resets are rounded up to seconds, so of two that agree the earlier is the more exact.
  const resetsAt = now + resetMillis
  const isSameWindow = allowance && !allowance.isGuess && now < allowance.resetsAt && kind === "accepted"
  const agrees = isSameWindow && allowance.resetsAt < resetsAt && allowance.resetsAt > resetsAt - 1000
  return { remaining, resetsAt: agrees ? allowance.resetsAt : resetsAt, asOf: started, isGuess: false }
}
