import type * as Fiber from "effect/Fiber"
import type { Entry, Key, Selection } from "../cache/store.js"
import type { Fields, StoredResponse } from "../http/message.js"

export const noResponses: ReadonlyArray<StoredResponse> = []

/** One attempt's right to store its response. An invalidation or a newer response takes it away. */
export interface Claim {
  readonly slot: Slot
  readonly order: number
  readonly headers: Fields
  outdated: boolean
}

/** What this process knows of a key, kept while a request or a write is using it. */
export class Slot {
  users = 0
  entry: Entry | undefined
  /** Counts the changes made here, so that a read can tell when it has been overtaken. */
  changes = 0
  /** The store has yet to hear of `entry`. */
  dirty = false
  /** Called when the store has caught up with `entry`. Undefined while it is not behind. */
  onFlushed: Array<() => void> | undefined
  write: Fiber.RuntimeFiber<unknown> | undefined
  /** Called when the read under way ends. */
  onRead: Array<() => void> | undefined
  claims: Array<Claim> = []

  constructor(readonly key: Key) {}

  get responses(): ReadonlyArray<StoredResponse> {
    return this.entry?.responses ?? noResponses
  }
}

/** The slots in use, by name and partition. */
export class Slots {
  private readonly byName = new Map<string, Map<string, Slot>>()

  find({ name, partition }: Key): Slot | undefined {
    return this.byName.size === 0 ? undefined : this.byName.get(name)?.get(partition)
  }

  acquire(key: Key): Slot {
    let partitions = this.byName.get(key.name)
    if (partitions === undefined) this.byName.set(key.name, (partitions = new Map<string, Slot>()))
    let slot = partitions.get(key.partition)
    if (slot === undefined) partitions.set(key.partition, (slot = new Slot(key)))
    slot.users++
    return slot
  }

  release(slot: Slot): void {
    if (--slot.users > 0) return
    const { name, partition } = slot.key
    const partitions = this.byName.get(name)
    if (partitions?.size === 1) this.byName.delete(name)
    else partitions?.delete(partition)
  }

  covered(selection: Selection): Array<Slot> {
    if (selection._tag === "Key") return [this.find(selection.key) ?? []].flat()
    if (selection._tag === "Name") return [...(this.byName.get(selection.name)?.values() ?? [])]
    return [...this.byName].flatMap(([name, slots]) => (name.startsWith(selection.prefix) ? [...slots.values()] : []))
  }
}
