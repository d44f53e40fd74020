/** Keeps a socket readable after a write to it has failed. */
import type { Socket } from "node:net"

type Done = (error?: Error | null) => void

/**
 * An origin may answer and close while we still send, so that a write fails while the answer waits to be read. Such a write
 * is left pending: the reading side then finds the answer, or the same break.
 */
export const readPastFailedWrites = (socket: Socket, onFailed?: () => void): void => {
  const write = socket._write.bind(socket)
  const writev = socket._writev?.bind(socket)
  const unlessClosed = (done: Done) => (error?: NodeJS.ErrnoException | null) => {
    if (error?.code !== "EPIPE" && error?.code !== "ECONNRESET") done(error)
    else onFailed?.()
  }
  socket._write = (chunk, encoding, done) => write(chunk, encoding, unlessClosed(done))
  if (writev !== undefined) socket._writev = (chunks, done) => writev(chunks, unlessClosed(done))
}
