/**
 * The finalisers of one attempt, which run synchronously and last first.
 *
 * This is a short cut: a `Scope` for each attempt costs about 100 µs on Effect 3.
 */
export const makeFinalisers = () => {
  let finalisers: Array<() => void> | undefined = []

  return {
    /** Like `Scope.addFinalizer`, it runs the finaliser at once if it comes too late. */
    add: (finaliser: () => void): void => {
      if (finalisers === undefined) finaliser()
      else finalisers.push(finaliser)
    },
    close: (): void => {
      const due = finalisers ?? []
      finalisers = undefined
      for (const finaliser of due.reverse()) finaliser()
    }
  }
}

export type Finalisers = ReturnType<typeof makeFinalisers>
