interface Link<T> {
  readonly value: T
  next: Link<T> | undefined
}

/** First in, first out. An array's `shift` takes time for each element once the array is large. */
export class Fifo<T> {
  size = 0
  private first: Link<T> | undefined
  private last: Link<T> | undefined

  add(value: T): void {
    const link = { value, next: undefined }
    if (this.last === undefined) this.first = link
    else this.last.next = link
    this.last = link
    this.size++
  }

  take(): T | undefined {
    const link = this.first
    if (link === undefined) return undefined
    this.first = link.next
    // A link in V8's old generation would keep all later ones alive until the next full collection.
    link.next = undefined
    if (this.first === undefined) this.last = undefined
    this.size--
    return link.value
  }
}
