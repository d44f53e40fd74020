/** The connections to one origin, and the requests that wait for one. */
import type { Socket } from "node:net"
import { Heap, type Ranked } from "../collections/heap.js"
import type { Dial, Route } from "./dial.js"
import { openHttp1 } from "./http1.js"
import { openHttp2 } from "./http2.js"
import { replayable } from "./replayableBody.js"
import type { Connection, Control, Listener, Owner, Recipient, WireRequest } from "./wire.js"

/** How often a request goes again to a peer that takes nothing. */
const MAX_REFUSALS = 5

export interface Pool {
  send(request: WireRequest, listener: Listener): Control
  destroy(error: Error): void
}

/** A route, and what its last handshake showed. */
export interface KnownRoute extends Route {
  multiplexes: boolean
}

interface Exchange extends Recipient, Ranked {
  readonly request: WireRequest
  control: Control | undefined
}

export const makePool = (route: KnownRoute, dial: Dial, maxHeaderBytes: number, onEmpty: () => void): Pool => {
  const connections = new Set<Connection>()
  const multiplexed = new Set<Connection>()
  /** The HTTP/1.1 connections that are free, the last used last. */
  const free: Array<Connection> = []
  const dials = new Set<AbortController>()
  const waiting = new Set<Exchange>()
  const unfinished = new Heap<Exchange>()

  const take = (): Connection | undefined => {
    for (const connection of multiplexed) if (connection.room() === "now") return connection
    let connection = free.pop()
    while (connection?.room() === "none") connection = free.pop()
    return connection
  }

  /** One handshake at a time where it may serve everybody, and otherwise one for each who waits. */
  const dialsWanted = (): number => {
    if (waiting.size === 0 || !route.multiplexes) return waiting.size
    return [...multiplexed].some((it) => it.room() === "soon") ? 0 : 1
  }

  const keepDials = (count: number) => {
    for (const surplus of [...dials].slice(count)) {
      dials.delete(surplus)
      surplus.abort()
    }
  }

  const serve = () => {
    for (const exchange of waiting) {
      const connection = take()
      if (connection === undefined) break
      waiting.delete(exchange)
      exchange.control = connection.send(exchange.request, exchange)
    }
    for (let missing = dialsWanted() - dials.size; missing > 0; missing--) startDial()
    if (unfinished.size > 0) return
    if (dials.size > 0) keepDials(0)
    if (connections.size === 0) onEmpty()
  }

  const owner: Owner = {
    maxHeaderBytes,
    onRoom: (connection) => {
      if (!multiplexed.has(connection) && connections.has(connection)) free.push(connection)
      serve()
    },
    onClose: (connection) => {
      connections.delete(connection)
      multiplexed.delete(connection)
      if (free.includes(connection)) free.splice(free.indexOf(connection), 1)
      serve()
    }
  }

  const adopt = (socket: Socket) => {
    route.multiplexes = "alpnProtocol" in socket && socket.alpnProtocol === "h2"
    const connection = route.multiplexes ? openHttp2(socket, route.url.origin, owner) : openHttp1(socket, route, owner)
    connections.add(connection)
    if (route.multiplexes) multiplexed.add(connection)
    owner.onRoom(connection)
  }

  const startDial = () => {
    const controller = new AbortController()
    dials.add(controller)
    dial(route, ["h2", "http/1.1"], controller.signal)
      .then((socket) => (controller.signal.aborted ? socket.destroy() : (dials.delete(controller), adopt(socket))))
      .catch((error: unknown) => {
        if (controller.signal.aborted) return
        dials.delete(controller)
        const stranded = [...waiting].slice(0, route.multiplexes ? Infinity : Math.max(0, waiting.size - dials.size))
        for (const exchange of stranded) waiting.delete(exchange)
        for (const exchange of stranded) exchange.onError(error, false)
        serve()
      })
  }

  const send = (request: WireRequest, listener: Listener): Control => {
    const { body } = request
    const replay = body === undefined || body instanceof Uint8Array ? undefined : replayable(body)
    let refusals = 0
    const finish = () => {
      replay?.close()
      waiting.delete(exchange)
      return unfinished.remove(exchange)
    }
    const exchange: Exchange = {
      request: replay === undefined ? request : { ...request, body: replay },
      control: undefined,
      rank: 0,
      heapIndex: -1,
      onHead: (status, headers, statusText) => {
        replay?.forget()
        listener.onHead(status, headers, statusText)
      },
      onData: (chunk) => listener.onData(chunk),
      onEnd: (trailers) => finish() && listener.onEnd(trailers),
      onError: (error, sent) => finish() && listener.onError(error, sent),
      onUnprocessed: (error, excused) => {
        exchange.control = undefined
        if (replay?.isIntact() === false || (!excused && ++refusals > MAX_REFUSALS)) exchange.onError(error, false)
        else waiting.add(exchange)
        serve()
      }
    }
    unfinished.add(exchange)
    const connection = waiting.size === 0 ? take() : undefined
    if (connection !== undefined) exchange.control = connection.send(exchange.request, exchange)
    else {
      waiting.add(exchange)
      serve()
    }
    return {
      resume: () => exchange.control?.resume(),
      abort: () => {
        if (!finish()) return
        exchange.control?.abort()
        keepDials(waiting.size)
        serve()
      }
    }
  }

  const destroy = (error: Error) => {
    waiting.clear()
    for (const exchange of unfinished.values()) {
      exchange.control?.abort()
      exchange.onError(error, exchange.control !== undefined)
    }
    keepDials(0)
    for (const connection of connections) connection.destroy()
  }

  return { send, destroy }
}
