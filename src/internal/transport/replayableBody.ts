/** Lets a request with a stream for its body be sent again, if the origin did not process it. */

/** More than a peer's windows let through before it refuses a stream. */
const MAX_KEPT_BYTES = 4 * 1024 * 1024

export interface Replay extends AsyncIterable<Uint8Array> {
  /** Whether it can still be read from its start. */
  isIntact(): boolean
  /** No other reading will begin. */
  forget(): void
  close(): void
}

/** Keeps the start of a body that can be read only once, so that a request which was not processed can go again. */
export const replayable = (body: AsyncIterable<Uint8Array>): Replay => {
  let source: AsyncIterator<Uint8Array> | undefined
  let kept: Array<Promise<IteratorResult<Uint8Array>>> | undefined = []
  let keptBytes = 0
  let readings = 0
  return {
    isIntact: () => kept !== undefined,
    forget: () => {
      kept = undefined
    },
    close: () => void source?.return?.().catch(() => {}),
    async *[Symbol.asyncIterator]() {
      const reading = ++readings
      const earlier = [...(kept ?? [])]
      while (reading === readings) {
        source ??= body[Symbol.asyncIterator]()
        const isNew = earlier.length === 0
        const step = earlier.shift() ?? source.next()
        if (isNew) kept?.push(step)
        const result = await step
        if (result.done) return
        if (isNew) keptBytes += result.value.length
        if (keptBytes > MAX_KEPT_BYTES) kept = undefined
        yield result.value
      }
    }
  }
}
