/** A map from a key to a set of values, which forgets a key with its last value. */
export class MultiMap<K, V> {
  private readonly sets = new Map<K, Set<V>>()

  add(key: K, value: V): void {
    const set = this.sets.get(key)
    if (set === undefined) this.sets.set(key, new Set<V>().add(value))
    else set.add(value)
  }

  delete(key: K, value: V): void {
    const set = this.sets.get(key)
    if (set?.delete(value) && set.size === 0) this.sets.delete(key)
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
