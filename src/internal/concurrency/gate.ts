/** Lets at most `permits` tasks run at once, in order of arrival. */
export const makeGate = (permits: number) => {
  const waiting = new Set<() => void>()
  const release = () => {
    for (const next of waiting) {
      waiting.delete(next)
      return next()
    }
    permits++
  }
  return async <A>(task: () => Promise<A>): Promise<A> => {
    if (permits > 0) permits--
    else await new Promise<void>((admit) => waiting.add(admit))
    try {
      return await task()
    } finally {
      release()
    }
  }
}
