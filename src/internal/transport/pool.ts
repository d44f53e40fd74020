/** The requests to one origin: each waits for a connection, and goes again if the origin did not process it. */
import { Heap, type Ranked } from "../collections/heap.js"
import { performance } from "../host/realTimers.js"
import { type Connector, type KnownRoute, makeConnections } from "./connections.js"
import { isGatewayFailure, wasSilentSince } from "./renewal.js"
import { replayable } from "./replayableBody.js"
import type { Connection, Control, Listener, Recipient, WireRequest } from "./wire.js"

/** How often a request goes again to a peer that takes nothing. */
const MAX_REFUSALS = 5

export interface Pool {
  send(request: WireRequest, listener: Listener): Control
  destroy(error: Error): void
}

interface Exchange extends Recipient, Ranked {
  readonly request: WireRequest
  /** Set while it is on a connection. */
  control: Control | undefined
  /** Set while it is on a connection and has no response. */
  sentAt: number | undefined
}

const sendOn = (connection: Connection, exchange: Exchange): void => {
  exchange.sentAt = performance.now()
  exchange.control = connection.send(exchange.request, exchange)
}

export const makePool = (route: KnownRoute, connector: Connector, onEmpty: () => void): Pool => {
  const waiting = new Set<Exchange>()
  const unfinished = new Heap<Exchange>()

  /** Gives the waiting requests the connections that have room, and dials for the rest. */
  const serve = () => {
    for (const exchange of waiting) {
      const connection = connections.take()
      if (connection === undefined) break
      waiting.delete(exchange)
      sendOn(connection, exchange)
    }
    connections.dialFor(waiting.size)
    if (unfinished.size > 0) return
    connections.keepDials(0)
    if (connections.isEmpty()) onEmpty()
  }

  /** Fails the requests that no other dial is going to serve. */
  const onDialFailed = (error: unknown) => {
    const served = route.multiplexes ? 0 : connections.dialCount()
    const stranded = [...waiting].slice(0, Math.max(0, waiting.size - served))
    for (const exchange of stranded) waiting.delete(exchange)
    for (const exchange of stranded) exchange.onError(error, false)
    serve()
  }

  const connections = makeConnections(route, connector, { onChange: serve, onDialFailed })

  const noteFailure = () => {
    if (route.outage.noteFailure(unfinished.size === 1)) connections.retireAll()
  }

  const send = (request: WireRequest, listener: Listener): Control => {
    const { body } = request
    const replay = body === undefined || body instanceof Uint8Array ? undefined : replayable(body)
    let refusals = 0

    /** True the first time. */
    const finish = () => {
      exchange.sentAt = undefined
      replay?.close()
      waiting.delete(exchange)
      return unfinished.remove(exchange)
    }

    const exchange: Exchange = {
      request: replay === undefined ? request : { ...request, body: replay },
      control: undefined,
      sentAt: undefined,
      rank: 0,
      heapIndex: -1,
      onInterim: listener.onInterim,
      onHead: (status, headers, statusText) => {
        exchange.sentAt = undefined
        if (isGatewayFailure(status)) noteFailure()
        else route.outage.noteSuccess()
        replay?.forget()
        listener.onHead(status, headers, statusText)
      },
      onData: (chunk) => listener.onData(chunk),
      onEnd: (trailers) => {
        if (finish()) listener.onEnd(trailers)
      },
      onError: (error, sent) => {
        if (sent && exchange.sentAt !== undefined) noteFailure()
        if (finish()) listener.onError(error, sent)
      },
      onUnprocessed: (error, excused) => {
        exchange.control = undefined
        exchange.sentAt = undefined
        if (!excused) refusals++
        if (refusals > MAX_REFUSALS || replay?.isIntact() === false) exchange.onError(error, false)
        else waiting.add(exchange)
        serve()
      }
    }

    const abort = () => {
      if (exchange.sentAt !== undefined && wasSilentSince(exchange.sentAt)) noteFailure()
      if (!finish()) return
      exchange.control?.abort()
      connections.keepDials(waiting.size)
      serve()
    }

    listener.onQueued?.(() => {
      const isUnsent = exchange.control === undefined
      if (isUnsent) abort()
      return isUnsent
    })
    unfinished.add(exchange)
    const connection = waiting.size === 0 ? connections.take() : undefined
    if (connection === undefined) {
      waiting.add(exchange)
      serve()
    } else {
      sendOn(connection, exchange)
    }
    return { resume: () => exchange.control?.resume(), abort }
  }

  const destroy = (error: Error) => {
    waiting.clear()
    for (const exchange of unfinished.values()) {
      exchange.control?.abort()
      exchange.onError(error, exchange.control !== undefined)
    }
    connections.destroy()
  }

  return { send, destroy }
}
