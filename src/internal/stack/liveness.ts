import type { Socket } from "node:net"
import { TLSSocket } from "node:tls"

/**
 * Keeps the process alive only while some exchange can make progress. A paused HTTP/1.1 socket lets a process end, but
 * an HTTP/2 session with a paused stream does not, so a script that looks only at a status would hang.
 */
export class Liveness {
  private readonly sessions = new Set<Socket>()
  private readonly moving = new Set<object>()
  private anchor: NodeJS.Timeout | undefined

  onConnect(socket: Socket): void {
    if (!(socket instanceof TLSSocket) || socket.alpnProtocol !== "h2") return
    this.sessions.add(socket)
    this.anchor ??= setInterval(() => {}, 2 ** 30)
    socket.once("close", () => {
      this.sessions.delete(socket)
      if (this.sessions.size > 0) return
      clearInterval(this.anchor)
      this.anchor = undefined
    })
    this.update()
  }

  /** An exchange moves from its start to its end, except while its reader holds it back. */
  set(exchange: object, moves: boolean): void {
    if (moves) this.moving.add(exchange)
    else this.moving.delete(exchange)
    if (this.anchor !== undefined) this.update()
  }

  private update(): void {
    if (this.moving.size > 0) return void this.anchor?.ref()
    // After undici, which takes hold of its sockets again whenever an exchange ends.
    setImmediate(() => {
      if (this.moving.size > 0) return
      this.anchor?.unref()
      for (const socket of this.sessions) socket.unref()
    })
  }
}
