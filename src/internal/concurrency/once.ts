/**
 * A function for one call, which then lets go of all that it had captured. V8 puts some of Effect 3's closures straight
 * into the old generation, from where they would keep each request alive; uncacheable requests then took half as long again.
 */
export const once = <Args extends Array<unknown>, A>(given: (...args: Args) => A): ((...args: Args) => A) => {
  const cell = [given]
  return (...args) => (cell.pop() ?? spent)(...args)
}

const spent = (): never => {
  throw new Error("this function has been called before")
}
