/** One HTTP/2 connection: how many streams it takes, whether it is alive, and when it ends. */
import { connect, type Settings } from "node:http2"
import type { Socket } from "node:net"
import { messageOf } from "../description/messageOf.js"
import { wrapSocket } from "./http2Socket.js"
import { type Carrier, openStream } from "./http2Stream.js"
import { coded, type Connection, IDLE_MILLIS, type Owner } from "./wire.js"

/** How far the origin may run ahead of a stream's reader, and of all of them. */
const STREAM_WINDOW_BYTES = 1024 * 1024
const SESSION_WINDOW_BYTES = 16 * STREAM_WINDOW_BYTES

/** After this much silence a connection is tested before it takes another request. */
const TRUST_MILLIS = 2000

/** How long requests wait for that test before they get another connection. */
const PATIENCE_MILLIS = 500

export const openHttp2 = (socket: Socket, origin: string, owner: Owner): Connection => {
  const session = connect(origin, {
    createConnection: () => wrapSocket(socket, 2 * SESSION_WINDOW_BYTES),
    settings: { enablePush: false, initialWindowSize: STREAM_WINDOW_BYTES, maxHeaderListSize: 2 ** 24 - 1 },
    // The streams count header bytes themselves, and the windows bound the rest.
    maxHeaderListPairs: 2 ** 16,
    maxSendHeaderBlockLength: 2 ** 20,
    maxSessionMemory: 2 ** 14
  })
  let [open, moving] = [0, 0]
  /** Undefined until the peer's settings have come. */
  let limit: number | undefined
  let lastAccepted = Infinity
  let lastActivityAt = performance.now()
  let test: "running" | "overdue" | undefined

  const destroy = () => {
    session.destroy()
    socket.destroy()
  }
  const idle = setTimeout(() => open === 0 && destroy(), IDLE_MILLIS).unref()
  const isSpent = () => session.closed || session.destroyed || !socket.writable || lastAccepted < Infinity

  const startTest = () => {
    test = "running"
    const patience = setTimeout(() => {
      test = "overdue"
      owner.onRoom(connection)
    }, PATIENCE_MILLIS)
    session.ping((error) => {
      clearTimeout(patience)
      if (error) return
      test = undefined
      lastActivityAt = performance.now()
      owner.onRoom(connection)
    })
  }

  const carrier: Carrier = {
    session,
    maxHeaderBytes: owner.maxHeaderBytes,
    lastAccepted: () => lastAccepted,
    onActivity: () => void (lastActivityAt = performance.now()),
    // A body that nobody reads must not keep a script alive.
    onMoving: (change) => {
      moving += change
      if (!socket.destroyed) socket[moving > 0 ? "ref" : "unref"]()
    },
    onClosed: (abandoned) => {
      // Its caller may have left because the connection is dead.
      if (abandoned) lastActivityAt = -Infinity
      if (--open === 0) idle.refresh()
      if (open === 0 && (isSpent() || test === "overdue")) setImmediate(() => open === 0 && destroy())
      queueMicrotask(() => owner.onRoom(connection))
    }
  }

  const connection: Connection = {
    destroy,
    room: () => {
      if (isSpent() || test === "overdue" || open >= (limit ?? Infinity)) return "none"
      if (test === undefined && performance.now() - lastActivityAt > TRUST_MILLIS && !session.connecting) startTest()
      return test === "running" || (limit === undefined && open > 0) ? "soon" : "now"
    },
    send: (request, recipient) => {
      try {
        const control = openStream(carrier, request, recipient)
        open++
        return control
      } catch (error) {
        recipient.onError(coded("UND_ERR_INVALID_ARG", messageOf(error)), false)
        return { abort: () => {}, resume: () => {} }
      }
    }
  }

  session.once("connect", () => session.destroyed || session.setLocalWindowSize(SESSION_WINDOW_BYTES))
  session.on("remoteSettings", ({ maxConcurrentStreams = Infinity }: Settings) => {
    limit = Math.max(1, maxConcurrentStreams)
    owner.onRoom(connection)
  })
  session.on("goaway", (_, last: number) => {
    lastAccepted = last
    queueMicrotask(() => owner.onRoom(connection))
  })
  // Each stream reports the error for itself.
  session.on("error", () => {})
  session.once("close", () => {
    clearTimeout(idle)
    owner.onClose(connection)
  })
  socket.unref()
  return connection
}
