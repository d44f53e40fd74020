import type { Socket } from "node:net"
import { Duplex } from "node:stream"

/**
 * A socket behind a plain stream, which keeps node:http2 from taking over its handle. With the handle, it ignores a
 * failed write and never reads again, and it runs promises in the middle of parsing, where ending a session crashes it.
 */
export const shield = (socket: Socket): Duplex => {
  const stream = new Duplex({
    read: () => void socket.resume(),
    writev: (pieces, done) => void socket.write(Buffer.concat(pieces.map(({ chunk }) => chunk as Buffer)), done),
    final: (done) => void socket.end(done),
    destroy: (error, done) => {
      socket.destroy()
      done(error)
    }
  })
  socket.on("data", (chunk) => stream.push(chunk) || socket.pause())
  socket.on("end", () => stream.push(null))
  socket.on("error", (error) => stream.destroy(error))
  socket.on("close", () => socket.readableEnded || stream.destroy())
  return stream
}
