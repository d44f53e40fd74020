/** The open connections to one origin, and the ones that are being made. */
import type { Socket } from "node:net"
import { performance } from "../host/realTimers.js"
import type { Dial, Route } from "./dial.js"
import { openHttp1 } from "./http1.js"
import { openHttp2 } from "./http2.js"
import { MAX_CONNECTION_MILLIS, type OutageDetector } from "./renewal.js"
import type { Connection, Owner } from "./wire.js"

/** A route, and what has been learned about it. That outlasts its connections. */
export interface KnownRoute extends Route {
  /** False if the `http2` option or the origin has ruled HTTP/2 out. */
  offersHttp2: boolean
  /** Whether the last handshake chose HTTP/2. */
  multiplexes: boolean
  readonly outage: OutageDetector
}

export interface Connector {
  readonly dial: Dial
  readonly maxHeaderBytes: number
}

interface Events {
  /** A connection has opened, closed or gained room. */
  onChange(): void
  onDialFailed(error: unknown): void
}

export const makeConnections = (route: KnownRoute, { dial, maxHeaderBytes }: Connector, events: Events) => {
  const openedAt = new Map<Connection, number>()
  const multiplexed = new Set<Connection>()
  /** The HTTP/1.1 connections that are free, the last used last. */
  const free: Array<Connection> = []
  const dials = new Set<AbortController>()

  const hasRoom = (connection: Connection): boolean => {
    if (performance.now() - (openedAt.get(connection) ?? 0) > MAX_CONNECTION_MILLIS) connection.retire()
    return connection.room() === "now"
  }

  /** A connection that can take a request now. */
  const take = (): Connection | undefined => {
    for (const connection of multiplexed) if (hasRoom(connection)) return connection
    let connection = free.pop()
    while (connection !== undefined && !hasRoom(connection)) connection = free.pop()
    return connection
  }

  /** One handshake at a time where it may serve everybody, and otherwise one for each request that waits. */
  const dialFor = (waiting: number): void => {
    if (waiting === 0) return
    if (route.multiplexes && [...multiplexed].some((it) => it.room() === "soon")) return
    const wanted = route.multiplexes ? 1 : waiting
    while (dials.size < wanted) void startDial()
  }

  /** Gives up the dials beyond this count. */
  const keepDials = (count: number): void => {
    if (dials.size <= count) return
    for (const surplus of [...dials].slice(count)) {
      dials.delete(surplus)
      surplus.abort()
    }
  }

  const startDial = async () => {
    const controller = new AbortController()
    dials.add(controller)
    try {
      const socket = await dial(route, route.offersHttp2 ? "any" : "http/1.1", controller.signal)
      dials.delete(controller)
      if (controller.signal.aborted) socket.destroy()
      else adopt(socket)
    } catch (error) {
      dials.delete(controller)
      if (!controller.signal.aborted) events.onDialFailed(error)
    }
  }

  const adopt = (socket: Socket) => {
    route.multiplexes = "alpnProtocol" in socket && socket.alpnProtocol === "h2"
    const connection = route.multiplexes ? openHttp2(socket, route.url.origin, owner) : openHttp1(socket, route, owner)
    openedAt.set(connection, performance.now())
    if (route.multiplexes) multiplexed.add(connection)
    owner.onRoom(connection)
  }

  /** Requests under way finish, and later ones get new connections. */
  const retireAll = (): void => {
    for (const connection of openedAt.keys()) connection.retire()
  }

  const destroy = (): void => {
    keepDials(0)
    for (const connection of openedAt.keys()) connection.destroy()
  }

  const owner: Owner = {
    maxHeaderBytes,
    onRoom: (connection) => {
      if (!multiplexed.has(connection) && openedAt.has(connection)) free.push(connection)
      events.onChange()
    },
    onClose: (connection) => {
      openedAt.delete(connection)
      multiplexed.delete(connection)
      if (free.includes(connection)) free.splice(free.indexOf(connection), 1)
      events.onChange()
    },
    onHttp1Required: () => {
      if (!route.offersHttp2) return
      route.offersHttp2 = false
      route.multiplexes = false
      keepDials(0)
      for (const connection of multiplexed) connection.retire()
    }
  }

  return {
    take,
    dialFor,
    keepDials,
    retireAll,
    destroy,
    dialCount: (): number => dials.size,
    isEmpty: (): boolean => openedAt.size === 0
  }
}
