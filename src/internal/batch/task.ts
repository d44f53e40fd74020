/** A task is one item on its way through a batch. It knows which of its writes may have been carried out. */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type * as Request from "../../Request.js"
import type { Guest } from "../dispatch/waitingRoom.js"
import * as Fx from "../effect/index.js"
import { type ItemId, type Journal, LEASE_LOST, type Past, type Recording, type StepId } from "../journal/journal.js"
import type { Item, ItemRequest } from "../request/item.js"
import { type Fate, isWrite, mayHaveActed } from "../request/resend.js"

export interface Task {
  readonly item: unknown
  /** Undefined if it has no record in a journal. */
  readonly id: ItemId | undefined
  past: Past
  /** How many items had been found done when it was read. */
  doneBefore: number
  /** These are for `batch`: the request as the user's function made it, its size, and its place in the waiting room. */
  request: Request.Any | undefined
  bytes: number
  guest: Guest | undefined
  /** "halted" is for one that was interrupted, and "lost" for one that another run has taken over. */
  state: "queued" | "running" | "succeeded" | "failed" | "halted" | "lost"
  fiber: Fx.Fiber<unknown, unknown> | undefined
  /** Interrupts whatever it runs on no fiber of its own. */
  onHalt: (() => void) | undefined
  /** Those that have not ended, each with the part that it was made in. */
  readonly requests: Array<{ readonly request: ItemRequest; readonly part: Part }>
  onRequestEnded: (() => void) | undefined
  /** How many of its parts have sent a write that may have been carried out, and have not finished. */
  openParts: number
  /** The JSON lines that it has emitted. */
  rows: Array<string> | undefined
}

export const makeTask = (item: unknown, id: ItemId | undefined, past: Past): Task => ({
  item,
  id,
  past,
  doneBefore: 0,
  request: undefined,
  bytes: 0,
  guest: undefined,
  state: "queued",
  fiber: undefined,
  onHalt: undefined,
  requests: [],
  onRequestEnded: undefined,
  openParts: 0,
  rows: undefined
})

/** What a task needs of its run. */
export interface Overseer {
  readonly journal: Journal | undefined
  /** The item of another batch, inside which this one runs. */
  readonly outer: Item | undefined
  readonly fiberId: number
  readonly isStopping: () => boolean
  /** Whether it is the journal that has failed. */
  readonly hasLostJournal: () => boolean
  readonly onJournalError: (error: unknown) => void
  readonly onChange: (task: Task, change: "sent" | "held") => void
}

const STOPPED = "its item has been stopped, along with its batch"
const ENDED = "its item has failed, so a later run could not know of this write"
const STRAY =
  "the step or item that started it has ended, so the journal cannot record it; await each write, and if a limiter " +
  "such as p-queue calls your function, wrap that in AsyncResource.bind"

export const isHalted = ({ state }: Task): boolean => state === "halted" || state === "lost"

export const halt = (task: Task, state: "halted" | "lost" = "halted"): void => {
  if (task.state !== "running") return
  task.state = state
  Fx.stop(task.fiber)
  task.onHalt?.()
  for (const { request } of [...task.requests]) request.cancel(STOPPED)
}

/** Halts a task, and waits for ever, which is until the interruption has come. */
const haltAndWait = (task: Task, state?: "lost"): Effect.Effect<never> =>
  Effect.suspend(() => {
    halt(task, state)
    return Effect.never
  })

/** For work that a stopping batch does not begin. The task is halted once it has no write left to see through. */
export const awaitHalt = (task: Task): Effect.Effect<never> => (task.openParts === 0 ? haltAndWait(task) : Effect.never)

/** A task whose record cannot be made goes no further. */
export const orHalt = (task: Task, overseer: Overseer, recording: Recording): Effect.Effect<void> =>
  Fx.catchAll(recording, (error) => {
    if (error === LEASE_LOST) return haltAndWait(task, "lost")
    overseer.onJournalError(error)
    return haltAndWait(task)
  })

export const writesUnderWay = ({ requests }: Task): Task["requests"] =>
  requests.filter(({ request: { request } }) => isWrite(request, request.method))

interface OpenWrite {
  hasLeft: boolean
}

/** A step, or all that an item does outside its steps. The requests that are made in it belong to it. */
export class Part implements Item {
  /** Its writes in this run, from when their records are begun until there is proof that they did nothing. */
  private openWrites: ReadonlyArray<OpenWrite> = []
  private hasCarriedOut = false
  private isFinished = false
  readonly sinceFiberId: number
  readonly bypassesCache: boolean

  constructor(
    readonly task: Task,
    private readonly overseer: Overseer,
    private readonly step: StepId,
    /** For a step, the rest of its item. */
    private readonly whole?: Part
  ) {
    this.sinceFiberId = overseer.fiberId
    this.bypassesCache = overseer.outer?.bypassesCache === true
  }

  admit(request: ItemRequest): () => void {
    const { task } = this
    if (isHalted(task)) request.cancel(STOPPED)
    const made = { request, part: this }
    task.requests.push(made)
    return () => {
      task.requests.splice(task.requests.indexOf(made), 1)
      task.onRequestEnded?.()
    }
  }

  onChange(change: "sent" | "held"): void {
    this.overseer.onChange(this.task, change)
  }

  /** Whether it is a step of this item, or belongs to a batch that runs inside one. */
  isInStepOf(whole: Part): boolean {
    const { outer } = this.overseer
    return this.whole === whole || (outer instanceof Part && outer.isInStepOf(whole))
  }

  /** Whether it belongs to a running item of this shared journal, directly or through the batches around it. */
  isUnder(journalName: string): boolean {
    const { journal, outer } = this.overseer
    if (this.task.state !== "running") return false
    const isOwn = journal?.isShared === true && journal.name === journalName
    return isOwn || (outer instanceof Part && outer.isUnder(journalName))
  }

  beforeWrite(listen: (listener: (fate: Fate) => void) => void): Effect.Effect<void, string> {
    const { overseer, task } = this
    const { journal, outer } = overseer
    const outerRecord = () => outer?.beforeWrite(listen) ?? Effect.void
    // Some limiters run each job in the context of an earlier one, so this write may be another item's.
    const hasEnded = this.isFinished || task.state === "succeeded"
    if (hasEnded && journal !== undefined && !overseer.isStopping()) return Exit.fail(STRAY)
    if (this.isFinished && this.whole !== undefined) return this.whole.beforeWrite(listen)
    // No later run will make the requests of an item that is done.
    if (task.state === "succeeded" || (task.state === "failed" && journal === undefined)) return outerRecord()
    if (task.state !== "running") return Exit.fail(task.state === "failed" ? ENDED : STOPPED)

    if (this.isTooLateToWrite()) return awaitHalt(task)

    const write = { hasLeft: false }
    const letGo = () => {
      write.hasLeft = true
      return outerRecord()
    }
    this.setOpenWrites([...this.openWrites, write])
    listen((fate) => this.onFate(write, fate))
    if (journal === undefined || task.id === undefined) return letGo()

    return Effect.flatMap(orHalt(task, overseer, journal.recordWrite(task.id, this.step)), () => {
      // Without a journal that works, a write that has its record and stays unsent would be in doubt.
      if (!this.isTooLateToWrite() || overseer.hasLostJournal()) return letGo()
      // An error could be caught, and the step saved without its write.
      this.onFate(write, "never left")
      return awaitHalt(task)
    })
  }

  /** For a step whose result has been recorded. */
  finish(): void {
    if (this.isFinished) return
    this.setOpenWrites([])
    this.isFinished = true
  }

  /** While its batch stops, a part that has begun to write may finish, since it would be in doubt otherwise. */
  private isTooLateToWrite(): boolean {
    return this.overseer.isStopping() && !this.openWrites.some(({ hasLeft }) => hasLeft)
  }

  private setOpenWrites(writes: ReadonlyArray<OpenWrite>): void {
    const { overseer, task } = this
    const wasOpen = this.openWrites.length > 0
    const isOpen = writes.length > 0
    this.openWrites = writes
    if (isOpen !== wasOpen) task.openParts += isOpen ? 1 : -1
    if (task.openParts === 0 && overseer.isStopping()) halt(task)
  }

  private onFate(write: OpenWrite, fate: Fate): void {
    if (!this.openWrites.includes(write)) return
    const { journal } = this.overseer
    const { id, past, state } = this.task
    const note = (known: "carried out" | "none") => {
      if (id !== undefined && state !== "succeeded") journal?.noteWrites(id, this.step, known)
    }

    if (fate === "carried out" && !this.hasCarriedOut) {
      this.hasCarriedOut = true
      note("carried out")
    }
    if (mayHaveActed(fate)) return
    // Nothing that this run hears can clear the doubt of an earlier one.
    if (this.openWrites.length === 1 && !past.has(this.step)) note("none")
    this.setOpenWrites(this.openWrites.filter((it) => it !== write))
  }
}
