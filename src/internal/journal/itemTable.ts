/**
 * A number for each item of a journal, in an open-addressed hash table.
 *
 * A Map holds 16 million entries at most, and takes heap for each. This takes 32 to 64 bytes, outside the heap.
 */
import type { ItemId } from "./journal.js"

/** A row is the four words of the digest, the occurrence plus one (so that zero marks a free row), and the value. */
const KEY_WORDS = 5
const OCCURRENCE_WORD = 4
const ROW_WORDS = KEY_WORDS + 1

const MAX_LOAD = 0.75

const wordAt = (digest: string, at: number): number =>
  (digest.charCodeAt(at) << 24) |
  (digest.charCodeAt(at + 1) << 16) |
  (digest.charCodeAt(at + 2) << 8) |
  digest.charCodeAt(at + 3)

export class ItemTable {
  private words = new Int32Array(1024 * ROW_WORDS)
  private size = 0
  /** The key that is being looked for. */
  private readonly key = new Int32Array(KEY_WORDS)

  /** Zero for an item that has no value. */
  get(id: ItemId): number {
    this.load(id)
    return this.words[this.find() + KEY_WORDS] ?? 0
  }

  set(id: ItemId, value: number): void {
    if (this.size >= (MAX_LOAD * this.words.length) / ROW_WORDS) this.grow()
    this.load(id)
    const row = this.find()
    if (this.words[row + OCCURRENCE_WORD] === 0) this.size++
    this.write(row, value)
  }

  private load({ digest, occurrence }: ItemId): void {
    for (let word = 0; word < OCCURRENCE_WORD; word++) this.key[word] = wordAt(digest, 4 * word)
    this.key[OCCURRENCE_WORD] = occurrence + 1
  }

  private write(row: number, value: number): void {
    for (let word = 0; word < KEY_WORDS; word++) this.words[row + word] = this.key[word] ?? 0
    this.words[row + KEY_WORDS] = value
  }

  /** Where the key's row starts, or the free one where it belongs. */
  private find(): number {
    const { key, words } = this
    // A digest is random already. The odd factor scatters the occurrences of one digest.
    const hash = (key[0] ?? 0) + Math.imul(key[OCCURRENCE_WORD] ?? 0, 0x9e3779b1)
    // The number of rows is a power of two.
    const rows = words.length / ROW_WORDS
    let row = (hash & (rows - 1)) * ROW_WORDS
    while (words[row + OCCURRENCE_WORD] !== 0 && !this.holdsKey(row)) row = (row + ROW_WORDS) % words.length
    return row
  }

  private holdsKey(row: number): boolean {
    for (let word = 0; word < KEY_WORDS; word++) {
      if (this.words[row + word] !== this.key[word]) return false
    }
    return true
  }

  private grow(): void {
    const old = this.words
    this.words = new Int32Array(2 * old.length)
    for (let row = 0; row < old.length; row += ROW_WORDS) {
      if (old[row + OCCURRENCE_WORD] === 0) continue
      for (let word = 0; word < KEY_WORDS; word++) this.key[word] = old[row + word] ?? 0
      this.write(this.find(), old[row + KEY_WORDS] ?? 0)
    }
  }
}
