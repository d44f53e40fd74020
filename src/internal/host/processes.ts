/** Tells whether the process that left a file behind is still running. */

/** Each thread works out the process's start for itself, from two clocks that it reads one after the other. */
const START_TOLERANCE_MILLIS = 100

/** It comes out early if the thread is paused between the two clocks, so the latest of a few readings is the best. */
const readStart = (): number => Number(process.hrtime.bigint() / 1_000_000n) - process.uptime() * 1000

/** When this process started, in milliseconds of the monotonic clock, cut to 32 bits. All its threads agree on it. */
export const processStart = Math.max(readStart(), readStart(), readStart()) >>> 0

export const isRunning = (pid: number): boolean => {
  try {
    // Signal 0 only asks.
    return process.kill(pid, 0)
  } catch (error) {
    return (error as NodeJS.ErrnoException).code === "EPERM"
  }
}

/** Takes the id and the `processStart` of a process. In a container, an earlier one is likely to have had this one's id. */
export const isRunningSince = (pid: number, start: number): boolean =>
  pid === process.pid ? Math.abs(start - processStart) <= START_TOLERANCE_MILLIS : isRunning(pid)
