/**
 * Lets the garbage collector free a request as soon as it has finished.
 *
 * V8 puts a function that is assigned to a property straight into the old generation, and Effect 3 makes such functions
 * for every `async` and every change of interruptibility. Until the next full collection they keep alive whatever they
 * were given. On Node 24 each young collection promoted 13 MB without `once`, and promotes 0.3 MB with it.
 */

/** A function for one call, after which it no longer holds what `given` has captured. */
export const once = <Arg, A>(given: (arg: Arg) => A): ((arg: Arg) => A) => {
  let unused: typeof given | undefined = given
  return (arg) => {
    const call = unused
    unused = undefined
    if (call === undefined) throw new Error("this function has been called before")
    return call(arg)
  }
}
