const identities = new WeakMap<object, number>()
let count = 0

/** A number that stands for an object in a string key. */
export const objectIdOf = (value: object): number => {
  let identity = identities.get(value)
  if (identity === undefined) identities.set(value, (identity = ++count))
  return identity
}
