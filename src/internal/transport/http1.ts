/** One HTTP/1.1 connection: an undici client that is given one socket, and ends with it. */
import type { Socket } from "node:net"
import type { Route } from "./dial.js"
import { readPastFailedWrites } from "./failedWrites.js"
import { tidyHeads } from "./http1Heads.js"
import { Client, type Dispatcher } from "./undici.js"
import { coded, type Connection, IDLE_MILLIS, type Owner, type WireRequest } from "./wire.js"

const gone = coded("ECONNRESET", "the connection closed before the request was sent")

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

export const openHttp1 = (socket: Socket, route: Route, owner: Owner): Connection => {
  const expectHead = tidyHeads(socket, owner.maxHeaderBytes)
  readPastFailedWrites(socket)
  // undici takes the socket with the first request, and minds it from then on.
  let unused: NodeJS.Timeout | undefined = setTimeout(() => socket.destroy(), IDLE_MILLIS).unref()
  socket.unref()
  let busy = false

  const client = new Client(route.url.origin, {
    maxHeaderSize: owner.maxHeaderBytes,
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

  const connection: Connection = {
    room: () => (busy || socket.destroyed ? "none" : "now"),
    destroy: () => {
      client.destroy(null, () => {})
      socket.destroy()
    },
    send: (request, recipient) => {
      let controller: Dispatcher.DispatchController | undefined
      let over = false
      busy = true
      client.dispatch(optionsOf(request, route), {
        onRequestStart: (given) => {
          controller = given
          expectHead()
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
          queueMicrotask(() => {
            busy = false
            owner.onRoom(connection)
          })
          recipient.onEnd(trailers)
        },
        onResponseError: (_, error) => {
          if (over) return
          over = true
          queueMicrotask(connection.destroy)
          if (error === gone) recipient.onUnprocessed(error, false)
          else recipient.onError(error, controller !== undefined)
        }
      })
      return {
        resume: () => controller?.resume(),
        abort: () => {
          if (over) return
          over = true
          connection.destroy()
        }
      }
    }
  }
  socket.once("close", () => owner.onClose(connection))
  return connection
}
