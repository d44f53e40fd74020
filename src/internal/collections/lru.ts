interface Node<V> {
  readonly key: string
  value: V
  bytes: number
  older: Node<V> | undefined
  newer: Node<V> | undefined
}

/** A map bounded in bytes that drops what was used least recently. */
export class Lru<V> {
  private readonly nodes = new Map<string, Node<V>>()
  private oldest: Node<V> | undefined
  private newest: Node<V> | undefined
  private bytes = 0

  constructor(
    private readonly maxBytes: number,
    /** When a key leaves, which a new value for it is not. */
    private readonly onDrop?: (value: V) => void
  ) {}

  has(key: string): boolean {
    return this.nodes.has(key)
  }

  get(key: string): V | undefined {
    const node = this.nodes.get(key)
    if (node !== undefined && node !== this.newest) {
      this.unlink(node)
      this.append(node)
    }
    return node?.value
  }

  /** False if the value alone is over the limit; it then evicts nothing but the value it was to replace. */
  set(key: string, value: V, bytes: number): boolean {
    if (bytes > this.maxBytes) {
      this.delete(key)
      return false
    }
    let node = this.nodes.get(key)
    if (node === undefined) {
      node = { key, value, bytes, older: undefined, newer: undefined }
      this.nodes.set(key, node)
    } else {
      this.takeOut(node)
    }
    node.value = value
    node.bytes = bytes
    this.append(node)
    this.bytes += bytes
    while (this.bytes > this.maxBytes && this.oldest !== undefined) this.delete(this.oldest.key)
    return true
  }

  delete(key: string): void {
    const node = this.nodes.get(key)
    if (node === undefined) return
    this.nodes.delete(key)
    this.takeOut(node)
    this.onDrop?.(node.value)
  }

  values(): Array<V> {
    return [...this.nodes.values()].map((node) => node.value)
  }

  deleteWhere(predicate: (value: V) => boolean): void {
    for (const node of this.nodes.values()) if (predicate(node.value)) this.delete(node.key)
  }

  private takeOut(node: Node<V>): void {
    this.unlink(node)
    this.bytes -= node.bytes
  }

  private unlink({ newer, older }: Node<V>): void {
    if (older === undefined) this.oldest = newer
    else older.newer = newer
    if (newer === undefined) this.newest = older
    else newer.older = older
  }

  private append(node: Node<V>): void {
    node.older = this.newest
    node.newer = undefined
    if (this.newest === undefined) this.oldest = node
    else this.newest.newer = node
    this.newest = node
  }
}
