/** Passes a body on to its callers as it arrives, at the pace of the fastest. */
import { makeCompletion } from "../concurrency/completion.js"
import type { BodyReader } from "../description/answer.js"
import { type Head, mediaType } from "../http/message.js"
import { overLimit, type TransportError } from "../stack/exchange.js"

const READ_AHEAD_BYTES = 64 * 1024

/** Whether a body that is still arriving can be expected to end within the limit, and so be shared or stored. */
export const isBounded = ({ headers }: Head, maxBodyBytes: number): boolean =>
  mediaType(headers) !== "text/event-stream" && !(Number(headers["content-length"]) > maxBodyBytes)

interface Branch {
  chunks: Array<Uint8Array>
  unreadBytes: number
  wake: (() => void) | undefined
  readonly end: (error?: TransportError) => void
}

/** Gives what opens a caller's reader, with the errors of its own. All of them are opened at once. */
export const relay = (source: BodyReader, maxBodyBytes: number) => {
  const branches = new Set<Branch>()
  let isPumping = false

  const forward = (chunk: Uint8Array) => {
    for (const branch of branches) {
      if (branches.size > 1 && branch.unreadBytes > Math.max(maxBodyBytes, READ_AHEAD_BYTES)) {
        branch.chunks = []
        branch.end(overLimit("the unread part of a merged body is larger than", "maxBodyBytes", maxBodyBytes))
        continue
      }
      branch.chunks.push(branches.size > 1 ? new Uint8Array(chunk) : chunk)
      branch.unreadBytes += chunk.length
      branch.wake?.()
    }
  }

  const pump = async () => {
    if (isPumping) return
    isPumping = true
    try {
      while ([...branches].some((branch) => branch.unreadBytes < READ_AHEAD_BYTES)) {
        const chunk = await source.read()
        if (chunk === undefined) branches.forEach((branch) => branch.end())
        else if (chunk.length > 0) forward(chunk)
      }
    } catch (error) {
      // The source rejects with nothing else.
      branches.forEach((branch) => branch.end(error as TransportError))
    }
    isPumping = false
  }

  return (toError: (error: TransportError) => unknown): BodyReader => {
    const ending = makeCompletion()
    let failure: unknown
    const close = (error: unknown) => {
      failure = error
      branch.wake?.()
      if (branches.delete(branch) && branches.size === 0) source.cancel()
      ending.end()
    }
    const branch: Branch = {
      chunks: [],
      unreadBytes: 0,
      wake: undefined,
      end: (error) => close(error && toError(error))
    }
    branches.add(branch)
    void pump()
    return {
      read: async () => {
        while (branch.chunks.length === 0 && !ending.isOver()) {
          await new Promise<void>((wake) => {
            branch.wake = wake
          })
        }
        const chunk = branch.chunks.shift()
        // What arrived before a break is handed over first.
        if (chunk === undefined && failure !== undefined) throw failure as Error
        branch.unreadBytes -= chunk?.length ?? 0
        void pump()
        return chunk
      },
      cancel: (error) => {
        branch.chunks = []
        close(error)
      },
      onEnd: ending.onEnd
    }
  }
}
