import { finished, type Readable } from "node:stream"
import type { BodyReader } from "../answer.js"
import { classify } from "../stack/classify.js"
import { overLimit, type TransportError } from "../stack/exchange.js"

const READ_AHEAD_BYTES = 64 * 1024

/** How a relay's failures and ending reach one caller. */
export interface Receiver {
  readonly toError: (error: TransportError) => unknown
  /** Nothing more will come from the network. */
  readonly onEnd: () => void
}

class Branch implements BodyReader {
  bufferedBytes = 0
  private chunks: Array<Uint8Array> = []
  private ending: { readonly error: unknown } | undefined
  private wake: (() => void) | undefined

  constructor(
    private readonly relay: Relay,
    readonly receiver: Receiver
  ) {}

  async read(): Promise<Uint8Array | undefined> {
    while (this.chunks.length === 0 && this.ending === undefined) await new Promise<void>((wake) => (this.wake = wake))
    const chunk = this.chunks.shift()
    // What arrived before a break is handed over first.
    if (chunk === undefined && this.ending?.error !== undefined) throw this.ending.error as Error
    this.bufferedBytes -= chunk?.length ?? 0
    this.relay.adjustFlow()
    return chunk
  }

  cancel(error?: unknown): void {
    this.chunks = []
    this.end(error)
  }

  push(chunk: Uint8Array): void {
    this.chunks.push(chunk)
    this.bufferedBytes += chunk.length
    this.wake?.()
  }

  end(error: unknown): void {
    this.ending = { error }
    this.wake?.()
    this.relay.detach(this)
  }
}

/** What a relay tells the attempt that it belongs to. */
export interface Owner {
  readonly maxBodyBytes: number
  /** Whether to keep the body for the cache. */
  readonly collects: boolean
  readonly onActivity: () => void
  /** `body` is there if all of it came and was collected. */
  readonly onEnd: (body: Uint8Array | undefined) => void
}

/** Passes a body on to its callers as it arrives, at the pace of the fastest, and collects it for the cache. */
export class Relay {
  private readonly branches = new Set<Branch>()
  private collected: Array<Uint8Array> | undefined
  private size = 0
  private started = false
  private ended = false

  constructor(
    private readonly source: Readable,
    private readonly owner: Owner
  ) {
    this.collected = owner.collects ? [] : undefined
  }

  /** Any silence is then the readers' doing, and not the origin's. */
  get heldBack(): boolean {
    return this.source.isPaused()
  }

  /** All readers are opened before `start`. */
  open(receiver: Receiver): BodyReader {
    const branch = new Branch(this, receiver)
    this.branches.add(branch)
    return branch
  }

  start(): void {
    this.started = true
    if (this.branches.size === 0) return this.end(undefined)
    finished(this.source, (error) => this.end(error ? classify(error) : "complete"))
    this.source.on("data", (chunk: Uint8Array) => this.forward(chunk))
  }

  /** Undefined is for a body that nobody wants any more. */
  end(how: "complete" | TransportError | undefined): void {
    if (this.ended) return
    this.ended = true
    this.source.destroy()
    this.owner.onEnd(how === "complete" && this.collected ? Buffer.concat(this.collected, this.size) : undefined)
    this.collected = undefined
    for (const branch of this.branches) branch.end(typeof how === "object" ? branch.receiver.toError(how) : undefined)
  }

  detach(branch: Branch): void {
    if (!this.branches.delete(branch)) return
    branch.receiver.onEnd()
    if (this.started && this.branches.size === 0) this.end(undefined)
    else this.adjustFlow()
  }

  adjustFlow(): void {
    if (!this.started || this.ended) return
    const wanted = [...this.branches].some((branch) => branch.bufferedBytes < READ_AHEAD_BYTES)
    if (!wanted) this.source.pause()
    else if (this.heldBack) {
      this.owner.onActivity()
      this.source.resume()
    }
  }

  private forward(chunk: Uint8Array): void {
    if (this.ended || chunk.length === 0) return
    const { maxBodyBytes, onActivity } = this.owner
    onActivity()
    this.size += chunk.length
    if (this.size > maxBodyBytes) this.collected = undefined
    this.collected?.push(chunk)
    const shared = this.branches.size > 1 || this.collected !== undefined
    const maxLagBytes = Math.max(maxBodyBytes, READ_AHEAD_BYTES)
    for (const branch of this.branches) {
      if (branch.bufferedBytes > maxLagBytes && this.branches.size > 1) {
        const lagging = overLimit("the unread part of a merged body is larger than", "maxBodyBytes", maxBodyBytes)
        branch.cancel(branch.receiver.toError(lagging))
      } else branch.push(shared ? new Uint8Array(chunk) : chunk)
    }
    this.adjustFlow()
  }
}
