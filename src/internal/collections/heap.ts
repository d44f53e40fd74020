/** An item that knows its place in the one heap that holds it, so that it can leave in O(log n). */
export interface Ranked {
  rank: number
  /** -1 while in no heap. */
  heapIndex: number
}

/**
 * A binary heap, lowest rank first. It also serves as a set that every request enters and leaves: the tables that a Set
 * outgrows keep their members from the young collector, which made collecting three times as dear.
 */
export class Heap<T extends Ranked> {
  private readonly items: Array<T> = []

  get size(): number {
    return this.items.length
  }

  get first(): T | undefined {
    return this.items[0]
  }

  has(item: T): boolean {
    return item.heapIndex >= 0 && this.items[item.heapIndex] === item
  }

  /** In no order. */
  values(): Array<T> {
    return [...this.items]
  }

  some(predicate: (item: T) => boolean): boolean {
    return this.items.some(predicate)
  }

  add(item: T): void {
    this.items.push(item)
    this.settle(item, this.items.length - 1)
  }

  pop(): T | undefined {
    const first = this.items[0]
    if (first !== undefined) this.remove(first)
    return first
  }

  /** False if the item was not here. */
  remove(item: T): boolean {
    if (!this.has(item)) return false
    const index = item.heapIndex
    item.heapIndex = -1
    const last = this.items.pop()
    if (last !== undefined && last !== item) this.settle(last, index)
    return true
  }

  /** Puts an item in the gap at `index`, then moves it up or down to where it belongs. */
  private settle(item: T, index: number): void {
    for (;;) {
      const other = this.laterParent(item, index) ?? this.earlierChild(item, index)
      if (other === undefined) break
      const gap = other.heapIndex
      this.place(other, index)
      index = gap
    }
    this.place(item, index)
  }

  private laterParent(item: T, index: number): T | undefined {
    const parent = index > 0 ? this.items[(index - 1) >> 1] : undefined
    return parent !== undefined && parent.rank > item.rank ? parent : undefined
  }

  private earlierChild(item: T, index: number): T | undefined {
    const left = this.items[2 * index + 1]
    const right = this.items[2 * index + 2]
    const child = left !== undefined && right !== undefined && right.rank < left.rank ? right : left
    return child !== undefined && child.rank < item.rank ? child : undefined
  }

  private place(item: T, index: number): void {
    this.items[index] = item
    item.heapIndex = index
  }
}
