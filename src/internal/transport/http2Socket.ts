/** The stream that an HTTP/2 session is given in place of its socket. */
import type { Socket } from "node:net"
import { Duplex } from "node:stream"
import { onNextTurn } from "../host/realTimers.js"
import { readPastFailedWrites } from "./failedWrites.js"

/**
 * A socket behind a plain stream, which keeps node:http2 from taking over its handle. With the handle, it ignores a
 * failed write and never reads again, and it runs promises in the middle of parsing, where ending a session crashes it.
 *
 * The session stops reading while it writes, so whole answers may be waiting here, up to `aheadBytes`, when the socket
 * ends or fails. It is told of that only once it has read them.
 */
export const wrapSocket = (socket: Socket, aheadBytes: number): Duplex => {
  let isOver = false
  let failure: Error | undefined
  let written: (() => void) | undefined
  const onWritten = () => {
    const done = written
    written = undefined
    done?.()
  }
  // Later writes are dropped, so that the session goes on reading.
  readPastFailedWrites(socket, () => {
    socket.end()
    onWritten()
  })
  const stream = new Duplex({
    readableHighWaterMark: aheadBytes,
    read: () => void socket.resume(),
    writev: (pieces, done) => {
      if (!socket.writable) return done()
      written = done
      socket.write(Buffer.concat(pieces.map(({ chunk }) => chunk as Buffer)), onWritten)
    },
    final: (done) => {
      if (socket.writable) socket.end(() => done())
      else done()
    },
    destroy: (error, done) => {
      socket.destroy()
      done(error)
    }
  })
  const endOnceRead = () => {
    if (!isOver) return
    onNextTurn(() => {
      if (!stream.isPaused() && stream.readableLength === 0) stream.destroy(failure)
    })
  }
  const onOver = () => {
    isOver = true
    endOnceRead()
  }
  stream.on("resume", endOnceRead)
  socket.on("data", (chunk) => {
    if (!stream.push(chunk)) socket.pause()
  })
  socket.on("error", (error) => {
    failure = error
  })
  socket.on("end", onOver).on("close", onOver)
  return stream
}
