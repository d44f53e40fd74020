/** A map from a key to a set of values, which forgets a key with its last value. */
export class MultiMap<K, V> {
  /** Most keys have one value, and a Set takes 200 bytes. */
  private readonly sets = new Map<K, Set<V> | readonly [V]>()

  add(key: K, value: V): void {
    const set = this.sets.get(key)
    if (set instanceof Set) set.add(value)
    else this.sets.set(key, set === undefined ? [value] : new Set([...set, value]))
  }

  delete(key: K, value: V): void {
    const set = this.sets.get(key)
    if (set instanceof Set ? set.delete(value) && set.size === 0 : set?.[0] === value) this.sets.delete(key)
  }

  /** A copy, so that the caller may delete as it goes. */
  get(key: K): Array<V> {
    const set = this.sets.get(key)
    return set === undefined ? [] : [...set]
  }

  values(): Array<V> {
    return [...this.sets.values()].flatMap((set) => [...set])
  }
}
