/** One HTTP/1.1 connection: an undici client that is given one socket, and ends with it. */
import type { Socket } from "node:net"
import { atEndOfTurn } from "../host/endOfTurn.js"
import { clearTimeout, setTimeout } from "../host/realTimers.js"
import type { Route } from "./dial.js"
import { readPastFailedWrites } from "./failedWrites.js"
import { tidyHeads } from "./http1Heads.js"
import { type Client, clientClass, type Dispatcher } from "./undici.js"
import { coded, type Connection, IDLE_MILLIS, type Owner, type WireRequest } from "./wire.js"

const gone = coded("ECONNRESET", "the connection closed before the request was sent")

/** undici takes up to two turns of the event loop to start a request, and the present turn may be nearly over. */
const MAX_TURNS_TO_START = 3

/** Plain HTTP is forwarded and not tunnelled, since most proxies refuse a CONNECT to port 80. */
const optionsOf = ({ body, headers, method, path }: WireRequest, { proxy, url }: Route) => {
  const forwarded = proxy !== undefined && url.protocol === "http:"
  const options = {
    method,
    path: forwarded ? url.origin + path : path,
    headers: forwarded ? { ...proxy.headers, ...headers } : headers,
    body
  }
  // undici takes any async iterable as a body, and changes no header; its types say otherwise.
  return options as Dispatcher.DispatchOptions
}

/** A client that uses this socket and no other. */
const clientOn = (socket: Socket, origin: string, maxHeaderBytes: number): Client => {
  // undici takes the socket with the first request, and minds it from then on.
  let unused: NodeJS.Timeout | undefined = setTimeout(() => socket.destroy(), IDLE_MILLIS).unref()
  socket.unref()
  const UndiciClient = clientClass()
  return new UndiciClient(origin, {
    maxHeaderSize: maxHeaderBytes,
    keepAliveTimeout: IDLE_MILLIS,
    // The retry policy measures silence, on Effect's clock.
    headersTimeout: 0,
    bodyTimeout: 0,
    connect: (_, done) =>
      queueMicrotask(() => {
        const usable = unused !== undefined && !socket.destroyed
        clearTimeout(unused)
        unused = undefined
        if (usable) done(null, socket.ref())
        else done(gone, null)
      })
  })
}

export const openHttp1 = (socket: Socket, route: Route, owner: Owner): Connection => {
  const expectHead = tidyHeads(socket, owner.maxHeaderBytes)
  readPastFailedWrites(socket)
  const client = clientOn(socket, route.url.origin, owner.maxHeaderBytes)
  let isBusy = false
  let isRetired = false
  let isUsed = false

  const destroy = () => {
    client.destroy(null, () => {})
    socket.destroy()
  }

  const release = () => {
    isBusy = false
    // undici does this too, but not under fake timers.
    socket.unref()
    if (isRetired) destroy()
    else owner.onRoom(connection)
  }

  const send: Connection["send"] = (request, recipient) => {
    let controller: Dispatcher.DispatchController | undefined
    let over = false
    const abort = () => {
      if (over) return
      over = true
      destroy()
    }
    // undici waits for the global `setImmediate` before it reuses a socket. Under fake timers that never comes.
    const moveIfStalled = (turnsLeft: number): void => {
      if (controller !== undefined || over) return
      if (turnsLeft > 0) return atEndOfTurn(() => moveIfStalled(turnsLeft - 1))
      abort()
      recipient.onUnprocessed(gone, true)
    }
    isBusy = true
    socket.ref()
    client.dispatch(optionsOf(request, route), {
      onRequestStart: (given) => {
        controller = given
        expectHead(recipient.onInterim)
      },
      onResponseStart: (_, status, headers, text = "") => {
        if (status >= 200 && !over) recipient.onHead(status, headers, text)
      },
      onResponseData: (flow, chunk) => {
        if (!over && !recipient.onData(chunk)) flow.pause()
      },
      onResponseEnd: (_, trailers) => {
        if (over) return
        over = true
        // undici has yet to decide whether the socket stays open.
        queueMicrotask(release)
        recipient.onEnd(trailers)
      },
      onResponseError: (_, error) => {
        if (over) return
        over = true
        queueMicrotask(destroy)
        if (error === gone) recipient.onUnprocessed(error, false)
        else recipient.onError(error, controller !== undefined)
      }
    })
    if (isUsed) moveIfStalled(MAX_TURNS_TO_START)
    isUsed = true
    return { resume: () => controller?.resume(), abort }
  }

  const connection: Connection = {
    room: () => (isBusy || socket.destroyed ? "none" : "now"),
    retire: () => {
      isRetired = true
      if (!isBusy) destroy()
    },
    destroy,
    send
  }
  socket.once("close", () => owner.onClose(connection))
  return connection
}
