/** What the records of a journal's file add up to. A step's result stays in the file until its item comes up. */
import { ItemTable } from "./itemTable.js"
import { type Doubt, type ItemId, type Past, type StepId } from "./journal.js"
import type { OnRecord } from "./scan.js"

/** Where an item's rows end in the output, with the length and the checksum of their last bytes. */
export type RowsMark = readonly [end: number, tailBytes: number, tailChecksum: number]

/** Where a group of rows is about to lie in the output, with the checksum of its first line. */
export type RowsPlan = readonly [from: number, to: number, firstLineChecksum?: number]

export interface OutputHistory {
  /** That of the last item that is done. */
  lastRows: RowsMark | undefined
  /** Whatever lies between these two in the output belongs to items that are not done. */
  keptTo: number
  writtenTo: number
  /** That of the line at `keptTo`, while no item of its group is done. */
  firstLineChecksum: number | undefined
}

type StepRecord = Doubt | { readonly at: number; readonly bytes: number }

/** The state of an item that format 1 has recorded. */
export const V1_STATES = { n: 0, s: 1, d: 2 }

const nameOf = ({ digest, occurrence }: ItemId): string => digest + occurrence

export const makeHistory = () => {
  const done = new ItemTable()
  const unfinished = new Map<string, Map<StepId, StepRecord>>()
  const ofFormat1 = new ItemTable()
  const output: OutputHistory = { lastRows: undefined, keptTo: 0, writtenTo: 0, firstLineChecksum: undefined }
  let hasFormat1 = false

  const setStep = (id: ItemId, step: StepId, record: StepRecord | undefined): void => {
    const steps = unfinished.get(nameOf(id)) ?? new Map<StepId, StepRecord>()
    // A further write does not undo the one that was carried out.
    if (record === "in doubt" && steps.has(step)) return
    if (record === undefined) steps.delete(step)
    else steps.set(step, record)
    if (steps.size === 0) unfinished.delete(nameOf(id))
    else unfinished.set(nameOf(id), steps)
  }

  const finish = (id: ItemId, payload: Buffer): void => {
    done.set(id, 1)
    unfinished.delete(nameOf(id))
    if (payload.length === 0) return
    // The payload has passed its checksum, so it is what this module's writer gave.
    output.lastRows = JSON.parse(payload.toString()) as RowsMark
    output.keptTo = output.lastRows[0]
    output.firstLineChecksum = undefined
  }

  const beginRows = (payload: Buffer): void => {
    const [from, to, firstLineChecksum] = JSON.parse(payload.toString()) as RowsPlan
    output.keptTo = from
    output.writtenTo = to
    output.firstLineChecksum = firstLineChecksum
  }

  const add: OnRecord = (head, payload, payloadAt) => {
    const { kind, step } = head
    switch (kind) {
      case "S":
        return setStep(head, step, "in doubt")
      case "C":
        return setStep(head, step, "carried out")
      case "N":
        return setStep(head, step, undefined)
      case "R":
        return setStep(head, step, { at: payloadAt, bytes: payload.length })
      case "D":
        return finish(head, payload)
      case "O":
        return beginRows(payload)
      default:
        hasFormat1 = true
        return ofFormat1.set(head, V1_STATES[kind])
    }
  }

  /** Undefined if there is no record of the item. Each item is asked for once. */
  const take = (id: ItemId, read: (at: number, bytes: number) => Buffer): Past | "done" | undefined => {
    if (done.get(id) === 1) return "done"
    const steps = unfinished.size === 0 ? undefined : unfinished.get(nameOf(id))
    if (steps === undefined) return undefined
    unfinished.delete(nameOf(id))
    const stateOf = (record: StepRecord) =>
      typeof record === "string" ? record : { json: read(record.at, record.bytes).toString() }
    return new Map([...steps].map(([step, record]) => [step, stateOf(record)]))
  }

  return { add, take, output, ofFormat1, hasFormat1: (): boolean => hasFormat1 }
}

export type History = ReturnType<typeof makeHistory>
