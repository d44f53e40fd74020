/** What is used of a client of the `redis` package. */
export interface Connection {
  readonly isOpen: boolean
  readonly options?: { readonly socket?: object } | undefined
  duplicate(overrides: object): Connection
  on(event: "error", listener: (error: unknown) => void): unknown
  connect(): Promise<unknown>
  subscribe(channel: string, listener: (message: string) => void): Promise<void>
  sendCommand(args: ReadonlyArray<string | Buffer>, options?: object): Promise<unknown>
  unref(): void
  destroy(): void
}

/** Where connections come from. */
export interface Source {
  /** The user's own, for commands. */
  readonly shared: Connection | undefined
  /** A new one that does not reconnect by itself. */
  readonly create: () => Connection
}

export interface Listener {
  onMessage(message: string): void
  onState(connected: boolean): void
}

interface Session {
  readonly commands: Connection
  readonly subscriber: Connection
}

const HEARTBEAT_MILLIS = 1000
const RECONNECT_MILLIS = 500

// 36 is the protocol's mark of a bulk string, "$".
const asBytes = { typeMapping: { 36: Buffer } }

const destroy = (connection: Connection): void => {
  try {
    connection.destroy()
  } catch {
    // It had already closed.
  }
}

/**
 * Two connections, for commands and for messages, that are up or down together. Any sign of trouble takes them down,
 * and commands then fail at once until new ones have answered in time. An idle link does not keep the process alive.
 */
export const makeLink = (source: Source, channel: string, timeoutMillis: number, listener: Listener) => {
  let connected = false
  let current: Session | undefined
  let problem: unknown = new Error("not connected yet")
  let timer: NodeJS.Timeout | undefined

  /** Ends when the first try has succeeded or failed. */
  const start = async (): Promise<void> => {
    const keepAlive = setInterval(() => {}, HEARTBEAT_MILLIS)
    await connect().finally(() => clearInterval(keepAlive))
  }

  /** Strings in the reply are Buffers. */
  const send = async (...args: Array<string | Buffer>): Promise<unknown> => {
    const session = current
    if (!connected || session === undefined) throw problem
    return inTime(session, session.commands.sendCommand(args, asBytes), { keepsAlive: true })
  }

  const close = (): void => {
    drop(current, new Error("the cache is closed"))
    clearTimeout(timer)
  }

  const connect = async (): Promise<void> => {
    const { create, shared } = source
    const session = (current = { commands: shared ?? create(), subscriber: create() })
    const { commands, subscriber } = session
    const open = async (connection: Connection) => {
      connection.on("error", (error) => drop(session, error))
      connection.unref()
      // Given up while it was connecting, when there was no socket to destroy yet.
      await connection.connect().finally(() => current !== session && destroy(connection))
    }
    try {
      // A handshake takes several round trips.
      await inTime(session, Promise.all(ownedBy(session).map(open)), { patience: 2 })
      const subscribed = subscriber.subscribe(channel, (message) => listener.onMessage(message))
      await inTime(session, Promise.all([subscribed, commands.sendCommand(["PING"])]))
      if (current !== session) return
      connected = true
      listener.onState(true)
      beat(session)
    } catch (error) {
      drop(session, error)
    }
  }

  /** A subscriber whose connection died in silence would otherwise look like one that has nothing to hear. */
  const beat = (session: Session): void => {
    if (current !== session) return
    timer = setTimeout(() => {
      inTime(session, session.subscriber.sendCommand(["PING"])).then(
        () => beat(session),
        (error: unknown) => drop(session, error)
      )
    }, HEARTBEAT_MILLIS).unref()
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
      const timer = setTimeout(() => setImmediate(expire), millis)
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
    problem = reason
    ownedBy(session).forEach(destroy)
    clearTimeout(timer)
    // Jittered, so that a fleet does not return all at once.
    timer = setTimeout(() => void connect(), RECONNECT_MILLIS * (0.5 + Math.random())).unref()
    if (wasConnected) listener.onState(false)
  }

  const ownedBy = ({ commands, subscriber }: Session): Array<Connection> =>
    commands === source.shared ? [subscriber] : [commands, subscriber]

  return { start, send, close, isConnected: () => connected }
}

export type Link = ReturnType<typeof makeLink>
