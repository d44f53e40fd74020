/** One HTTP/2 connection: how many streams it takes, whether it is alive, and when it ends. */
import { type ClientSessionOptions, connect, constants, type Settings } from "node:http2"
import type { Socket } from "node:net"
import { messageOf } from "../description/messageOf.js"
import { clearTimeout, onNextTurn, performance, setTimeout } from "../host/realTimers.js"
import { wrapSocket } from "./http2Socket.js"
import { type Carrier, openStream } from "./http2Stream.js"
import { coded, type Connection, IDLE_MILLIS, type Owner } from "./wire.js"

/** How far the origin may run ahead of a stream's reader. */
const STREAM_WINDOW_BYTES = 1024 * 1024

/** How much may be in transit on a connection. Node opens this window as bytes arrive, whether they are read or not. */
const SESSION_WINDOW_BYTES = 16 * STREAM_WINDOW_BYTES

/** After this much silence a connection is tested before it takes another request. */
const TRUST_MILLIS = 2000

/** How long requests wait for that test before they get another connection. */
const PATIENCE_MILLIS = 500

const SESSION_OPTIONS: ClientSessionOptions & { readonly strictFieldWhitespaceValidation: boolean } = {
  settings: { enablePush: false, initialWindowSize: STREAM_WINDOW_BYTES, maxHeaderListSize: 2 ** 24 - 1 },
  // The streams count header bytes themselves, and the windows bound the rest.
  maxHeaderListPairs: 2 ** 16,
  maxSendHeaderBlockLength: 2 ** 20,
  maxSessionMemory: 2 ** 14,
  // Otherwise a field with a space at either end is dropped without a word. Node 20 does not have the option.
  strictFieldWhitespaceValidation: false
}

export const openHttp2 = (socket: Socket, origin: string, owner: Owner): Connection => {
  const createConnection = () => wrapSocket(socket, 2 * SESSION_WINDOW_BYTES)
  const session = connect(origin, { ...SESSION_OPTIONS, createConnection })
  let open = 0
  /** The streams that wait for the peer, and not for their reader. */
  let moving = 0
  let isRetired = false
  /** Undefined until the peer's settings have come. */
  let limit: number | undefined
  let lastAccepted = Infinity
  let goawayCode: number | undefined
  let lastActivityAt = performance.now()
  let test: "running" | "overdue" | undefined

  const destroy = () => {
    session.destroy()
    socket.destroy()
  }
  const destroyIfIdle = () => {
    if (open === 0) destroy()
  }
  const idle = setTimeout(destroyIfIdle, IDLE_MILLIS).unref()
  const isSpent = () => isRetired || session.closed || session.destroyed || !socket.writable || lastAccepted < Infinity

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
    goawayCode: () => goawayCode,
    onActivity: () => {
      lastActivityAt = performance.now()
    },
    onHttp1Required: () => owner.onHttp1Required(),
    // A body that nobody reads must not keep a script alive.
    onMoving: (change) => {
      moving += change
      if (!socket.destroyed) socket[moving > 0 ? "ref" : "unref"]()
    },
    onClosed: (abandoned) => {
      // Its caller may have left because the connection is dead.
      if (abandoned) lastActivityAt = -Infinity
      open--
      if (open === 0) idle.refresh()
      if (open === 0 && (isSpent() || test === "overdue")) onNextTurn(destroyIfIdle)
      queueMicrotask(() => owner.onRoom(connection))
    }
  }

  const connection: Connection = {
    destroy,
    retire: () => {
      if (isRetired) return
      isRetired = true
      onNextTurn(destroyIfIdle)
    },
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
  session.on("goaway", (code: number, last: number) => {
    lastAccepted = last
    goawayCode = code
    if (code === constants.NGHTTP2_HTTP_1_1_REQUIRED) owner.onHttp1Required()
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
