const identities = new WeakMap<object, number>()
let count = 0

/** A number that stands for an object in a string key. */
export const objectIdOf = (value: object): number => {
  const known = identities.get(value)
  if (known !== undefined) return known
  count++
  identities.set(value, count)
  return count
}
