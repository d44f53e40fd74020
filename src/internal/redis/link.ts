/** Keeps a cache or a journal connected to Redis, and bounds the wait for each reply. */
import { clearInterval, clearTimeout, onNextTurn, performance, setInterval, setTimeout } from "../host/realTimers.js"
import type { Connection, Probe, Send, Source } from "./connection.js"

export interface Listener {
  readonly channel: string
  onMessage(message: string): void
  onState(connected: boolean): void
}

interface Session {
  readonly commands: Connection
  /** Those that are ours to close. */
  readonly owned: Array<Connection>
}

const HEARTBEAT_MILLIS = 1000
const RECONNECT_MILLIS = 500

const isReadOnly = (error: unknown): boolean => error instanceof Error && /\bREADONLY\b/.test(error.message)

/**
 * A connection for commands, and one for a listener's messages, that are up or down together. Any sign of trouble takes
 * them down, and commands then fail at once until new ones have answered in time. An idle link does not keep the process
 * alive.
 */
export const makeLink = (source: Source, timeoutMillis: number, listener?: Listener) => {
  let connected = false
  let current: Session | undefined
  let problem: unknown = new Error("not connected yet")
  let timer: NodeJS.Timeout | undefined
  let shared = source.shared
  let failingOver: Promise<void> | undefined
  let failedOverAt = -Infinity
  let isSharedPingPending = false

  /** Ends when the try has succeeded or failed. */
  const start = async (): Promise<void> => {
    const keepAlive = setInterval(() => {}, HEARTBEAT_MILLIS)
    await connect().finally(() => clearInterval(keepAlive))
  }

  const ask = async (command: (connection: Connection) => Promise<unknown>): Promise<unknown> => {
    if (failingOver !== undefined) await failingOver
    const session = current
    if (!connected || session === undefined) throw problem
    return inTime(session, command(session.commands), { keepsAlive: true })
  }

  /** The server has become a replica. A new connection to its address reaches the new primary, if anything does. */
  const failOver = (error: unknown): void => {
    if (current === undefined || performance.now() - failedOverAt < HEARTBEAT_MILLIS) throw error
    failedOverAt = performance.now()
    // The user's connection is not ours to renew.
    shared = undefined
    drop(current, error)
    clearTimeout(timer)
    failingOver = start().finally(() => {
      failingOver = undefined
    })
  }

  const send: Send = (command, key) => {
    const once = () => ask((connection) => connection.send(command, key))
    return once().catch((error: unknown) => {
      if (failingOver === undefined && !isReadOnly(error)) throw error
      if (failingOver === undefined) failOver(error)
      return once()
    })
  }

  const shards = (): Array<Send> => {
    if (!connected || current === undefined) throw problem
    return current.commands.shards().map((shard) => (command) => ask(() => shard(command)))
  }

  const close = (): void => {
    drop(current, new Error("the connection is closed"))
    clearTimeout(timer)
  }

  const connect = async (): Promise<void> => {
    let session: Session | undefined
    try {
      const commands = shared ?? source.create()
      const subscriber = listener && source.create()
      const owned = [commands, subscriber].filter((it) => it !== undefined).filter((it) => it !== shared)
      session = { commands, owned }
      current = session
      await open(session, subscriber)
    } catch (error) {
      if (session === undefined) retryLater(error)
      else drop(session, error)
    }
  }

  const open = async (session: Session, subscriber: Connection | undefined): Promise<void> => {
    const { commands, owned } = session
    const opened = owned.map((connection) =>
      // One that was given up while it was connecting had no socket to destroy yet.
      connection.open((error) => drop(session, error)).finally(() => current !== session && connection.destroy())
    )
    // A handshake takes several round trips.
    await inTime(session, Promise.all(opened), { patience: 2 })
    const subscribed =
      listener && subscriber?.subscribe(listener.channel, (message) => listener.onMessage(message), commands.send)
    const [probe] = await inTime(session, Promise.all([subscribed, commands.send(["PING"])]))
    if (current !== session) return
    connected = true
    listener?.onState(true)
    beat(session, probe)
  }

  /**
   * A subscriber whose connection died in silence would otherwise look like one that has nothing to hear. And Redis, or
   * a load balancer, closes a connection for commands that stays idle while a memory tier answers everything.
   */
  const beat = (session: Session, probe: Probe | undefined): void => {
    if (current !== session) return
    timer = setTimeout(() => {
      inTime(session, Promise.all([probe?.(), pingCommands(session)])).then(
        () => beat(session, probe),
        (error: unknown) => drop(session, error)
      )
    }, HEARTBEAT_MILLIS).unref()
  }

  /** The user's own connection may be busy with the user's commands, so a late reply there is no sign of trouble. */
  const pingCommands = async (session: Session): Promise<void> => {
    if (session.owned.includes(session.commands)) {
      await session.commands.ping()
      return
    }
    if (isSharedPingPending) return
    const reply = session.commands.ping()
    isSharedPingPending = true
    void reply
      .catch((error: unknown) => drop(session, error))
      .finally(() => {
        isSharedPingPending = false
      })
  }

  const inTime = <A>(session: Session, reply: Promise<A>, { keepsAlive = false, patience = 1 } = {}): Promise<A> => {
    const millis = patience * timeoutMillis
    return new Promise((resolve, reject) => {
      let settled = false
      const expire = () => {
        if (settled) return
        const error = new Error(`no reply within ${millis} ms`)
        reject(error)
        drop(session, error)
      }
      // Timers run before I/O, so after a stall of this process the reply may be waiting to be read.
      const timer = setTimeout(() => onNextTurn(expire), millis)
      if (!keepsAlive) timer.unref()
      void reply.then(resolve, reject).finally(() => {
        settled = true
        clearTimeout(timer)
      })
    })
  }

  const drop = (session: Session | undefined, reason: unknown): void => {
    if (session === undefined || session !== current) return
    const wasConnected = connected
    current = undefined
    connected = false
    for (const connection of session.owned) connection.destroy()
    retryLater(reason)
    if (wasConnected) listener?.onState(false)
  }

  const retryLater = (reason: unknown): void => {
    problem = reason
    clearTimeout(timer)
    // Jittered, so that a fleet does not return all at once.
    timer = setTimeout(() => void connect(), RECONNECT_MILLIS * (0.5 + Math.random())).unref()
  }

  return { start, send, shards, close, isConnected: () => connected }
}

export type Link = ReturnType<typeof makeLink>
