/** The timers as the process began with them. They are not in setup.ts, which is evaluated anew for each file. */
export const realTimers = { clearInterval, clearTimeout, setInterval, setTimeout }
