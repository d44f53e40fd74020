/** Decides when `onProgress` is due, and works out the rate. */
import type { Timer, Timers } from "../concurrency/timers.js"
import type { BatchProgress, BatchSummary } from "./types.js"

const MIN_GAP_MILLIS = 100

/** A wait may also begin or end through another caller's request, of which the batch hears nothing. */
const IDLE_CHECK_MILLIS = 1000

/** The rate is that of this many samples, a second or more apart. */
const RATE_SAMPLES = 60

/** A wait whose end has moved by less than this is the same wait. */
const SAME_WAIT_MILLIS = 50

interface Given {
  /** False if there is no `onProgress`. */
  readonly isWanted: boolean
  readonly counts: BatchSummary
  readonly total: number | undefined
  readonly timers: Timers
  readonly heldForMillis: () => number | undefined
  /** Called when `takeIfDue` may have something to give. */
  readonly onDue: () => void
}

const endedIn = ({ failed, skipped, succeeded }: BatchSummary): number => succeeded + failed + skipped

const isSame = (a: BatchProgress, b: BatchProgress): boolean =>
  endedIn(a) === endedIn(b) && Math.abs((a.waitingUntil ?? 0) - (b.waitingUntil ?? 0)) < SAME_WAIT_MILLIS

export const makeProgress = ({ counts, heldForMillis, isWanted, onDue, timers, total }: Given) => {
  const samples = [{ at: timers.now(), count: 0 }]
  let last: BatchProgress | undefined
  let checkedAt = -Infinity
  let timer: Timer | undefined
  let isDue = false

  const perSecond = (): number => {
    const sample = { at: timers.now(), count: counts.succeeded + counts.failed }
    if (sample.at - (samples.at(-1)?.at ?? 0) >= 1000) samples.push(sample)
    if (samples.length > RATE_SAMPLES) samples.shift()
    const [oldest = sample] = samples
    return sample.at === oldest.at ? 0 : (1000 * (sample.count - oldest.count)) / (sample.at - oldest.at)
  }

  const current = (heldMillis: number | undefined): BatchProgress => ({
    ...counts,
    total,
    perSecond: perSecond(),
    waitingUntil: heldMillis === undefined ? undefined : Math.ceil(timers.wallTime() + heldMillis)
  })

  const checkAt = (dueAt: number): void => {
    if (!isWanted || isDue || (timer !== undefined && timer.rank <= dueAt)) return
    timers.cancel(timer)
    timer = timers.at(dueAt, () => {
      timer = undefined
      isDue = true
      onDue()
    })
  }

  /** The progress, if it is time to report it and it has changed. */
  const takeIfDue = (): BatchProgress | undefined => {
    if (!isDue) return undefined
    isDue = false
    checkedAt = timers.now()
    checkAt(checkedAt + IDLE_CHECK_MILLIS)
    const progress = current(heldForMillis())
    if (last !== undefined && isSame(last, progress)) return undefined
    last = progress
    return progress
  }

  return {
    /** To be called after any change that may show in the progress. */
    noteChange: (): void => checkAt(checkedAt + MIN_GAP_MILLIS),
    isDue: (): boolean => isDue,
    takeIfDue,
    final: (): BatchProgress => current(undefined)
  }
}

export type Progress = ReturnType<typeof makeProgress>
