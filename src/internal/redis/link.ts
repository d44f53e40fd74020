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
export class Link {
  connected = false
  private session: Session | undefined
  private problem: unknown = new Error("not connected yet")
  private timer: NodeJS.Timeout | undefined

  constructor(
    private readonly source: Source,
    private readonly channel: string,
    private readonly timeoutMillis: number,
    private readonly listener: Listener
  ) {}

  /** Ends when the first try has succeeded or failed. */
  async start(): Promise<void> {
    const keepAlive = setInterval(() => {}, HEARTBEAT_MILLIS)
    await this.connect().finally(() => clearInterval(keepAlive))
  }

  /** Strings in the reply are Buffers. */
  async send(...args: Array<string | Buffer>): Promise<unknown> {
    const { session } = this
    if (!this.connected || session === undefined) throw this.problem
    return this.inTime(session, session.commands.sendCommand(args, asBytes), { keepsAlive: true })
  }

  close(): void {
    this.drop(this.session, new Error("the cache is closed"))
    clearTimeout(this.timer)
  }

  private async connect(): Promise<void> {
    const { create, shared } = this.source
    const session = (this.session = { commands: shared ?? create(), subscriber: create() })
    const { commands, subscriber } = session
    const open = async (connection: Connection) => {
      connection.on("error", (error) => this.drop(session, error))
      connection.unref()
      // Given up while it was connecting, when there was no socket to destroy yet.
      await connection.connect().finally(() => this.session !== session && destroy(connection))
    }
    try {
      // A handshake takes several round trips.
      await this.inTime(session, Promise.all(this.ownedBy(session).map(open)), { patience: 2 })
      const subscribed = subscriber.subscribe(this.channel, (message) => this.listener.onMessage(message))
      await this.inTime(session, Promise.all([subscribed, commands.sendCommand(["PING"])]))
      if (this.session !== session) return
      this.connected = true
      this.listener.onState(true)
      this.beat(session)
    } catch (error) {
      this.drop(session, error)
    }
  }

  /** A subscriber whose connection died in silence would otherwise look like one that has nothing to hear. */
  private beat(session: Session): void {
    if (this.session !== session) return
    this.timer = setTimeout(() => {
      this.inTime(session, session.subscriber.sendCommand(["PING"])).then(
        () => this.beat(session),
        (error: unknown) => this.drop(session, error)
      )
    }, HEARTBEAT_MILLIS).unref()
  }

  private inTime<A>(session: Session, reply: Promise<A>, { keepsAlive = false, patience = 1 } = {}): Promise<A> {
    const millis = patience * this.timeoutMillis
    return new Promise((resolve, reject) => {
      let settled = false
      const expire = () => {
        if (settled) return
        const error = new Error(`no reply within ${millis} ms`)
        reject(error)
        this.drop(session, error)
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

  private drop(session: Session | undefined, problem: unknown): void {
    if (session === undefined || session !== this.session) return
    const wasConnected = this.connected
    this.session = undefined
    this.connected = false
    this.problem = problem
    this.ownedBy(session).forEach(destroy)
    clearTimeout(this.timer)
    // Jittered, so that a fleet does not return all at once.
    this.timer = setTimeout(() => void this.connect(), RECONNECT_MILLIS * (0.5 + Math.random())).unref()
    if (wasConnected) this.listener.onState(false)
  }

  private ownedBy({ commands, subscriber }: Session): Array<Connection> {
    return commands === this.source.shared ? [subscriber] : [commands, subscriber]
  }
}
