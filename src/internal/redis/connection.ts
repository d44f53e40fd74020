/** One face for the three kinds of client in the `redis` package: a server's, a Sentinel's and a cluster's. */
import { randomUUID } from "node:crypto"

export type Command = ReadonlyArray<string | Buffer>

/** Strings in the reply are Buffers. A cluster routes by `key`. */
export type Send = (command: Command, key?: string) => Promise<unknown>

export interface Connection {
  readonly send: Send
  /** One for each server that holds a part of the keys. */
  readonly shards: () => Array<Send>
  /** `onTrouble` hears of whatever may have cost it a message. */
  readonly open: (onTrouble: (error: unknown) => void) => Promise<unknown>
  /** Gives what shows that messages still arrive. Any that it needs for that go out by `publish`. */
  readonly subscribe: (channel: string, listener: (message: string) => void, publish: Send) => Promise<Probe>
  readonly destroy: () => void
}

export type Probe = () => Promise<unknown>

/** Where connections come from. */
export interface Source {
  /** The user's own, for commands. */
  readonly shared: Connection | undefined
  /** Throws if there is to be none just now. */
  readonly create: () => Connection
}

/** What is used of the clients. Their own types take five parameters, and are not there without the package. */
interface Base {
  readonly isOpen: boolean
  duplicate(overrides: object): this
  on(event: string, listener: (detail: unknown) => void): unknown
  connect(): Promise<unknown>
  subscribe(channel: string, listener: (message: string) => void): Promise<void>
  destroy(): unknown
}

export interface Server extends Base {
  readonly options?: { readonly socket?: object } | undefined
  sendCommand(command: Command, options?: object): Promise<unknown>
  unref(): void
}

interface Sentinel extends Base {
  getMasterNode(): unknown
  sendCommand(isReadonly: boolean, command: Command, options: object): Promise<unknown>
}

interface Cluster extends Base {
  readonly masters: ReadonlyArray<unknown>
  nodeClient(node: unknown): Promise<Server>
  sendCommand(key: string | undefined, isReadonly: boolean, command: Command, options: object): Promise<unknown>
}

export type Client = Server | Sentinel | Cluster

// 36 is the protocol's mark of a bulk string, "$".
const asBytes = { typeMapping: { 36: Buffer } }

/** It throws or rejects if it had already closed. */
const destroyer = (client: Base) => () => void new Promise((resolve) => resolve(client.destroy())).catch(() => {})

export const ofServer = (client: Server): Connection => {
  const send: Send = (command) => client.sendCommand(command, asBytes)
  return {
    send,
    shards: () => [send],
    open: (onTrouble) => (client.on("error", onTrouble), client.unref(), client.connect()),
    subscribe: (channel, listener) => client.subscribe(channel, listener).then(() => () => send(["PING"])),
    destroy: destroyer(client)
  }
}

/** These clients hide the connection that listens, so only a message that comes round shows that it lives. */
const ofGroup = (client: Base, send: Send, shards: Connection["shards"]): Connection => ({
  send,
  shards,
  open: async (onTrouble) => {
    client.on("error", onTrouble)
    await client.connect()
    client.on("topology-change", (change) => {
      if (Reflect.get(Object(change), "type") === "MASTER_CHANGE") onTrouble(new Error("there is a new primary"))
    })
  },
  subscribe: async (channel, listener, publish) => {
    const echo = `${channel}:${randomUUID()}`
    let onEcho = () => {}
    await client.subscribe(channel, listener)
    await client.subscribe(echo, () => onEcho())
    return () => Promise.all([new Promise<void>((resolve) => (onEcho = resolve)), publish(["PUBLISH", echo, ""])])
  },
  destroy: destroyer(client)
})

const ofSentinel = (client: Sentinel): Connection => {
  const send: Send = (command) => client.sendCommand(false, command, asBytes)
  return ofGroup(client, send, () => [send])
}

const ofCluster = (client: Cluster): Connection =>
  ofGroup(
    client,
    (command, key) => client.sendCommand(key, false, command, asBytes),
    () => client.masters.map((node) => async (command) => (await client.nodeClient(node)).sendCommand(command, asBytes))
  )

const sourceOfGroup = <C extends Base>(client: C, adapt: (client: C) => Connection): Source => {
  const isShared = client.isOpen
  return {
    shared: isShared ? adapt(client) : undefined,
    create: () => {
      // A duplicate keeps the process alive, so it must not outlast the user's own.
      if (isShared && !client.isOpen) throw new Error("the client is closed")
      return adapt(client.duplicate({ minimizeConnections: true, clientSideCache: undefined }))
    }
  }
}

export const sourceOf = (client: Client): Source => {
  if ("masters" in client) return sourceOfGroup(client, ofCluster)
  if ("getMasterNode" in client) return sourceOfGroup(client, ofSentinel)
  return {
    shared: client.isOpen ? ofServer(client) : undefined,
    create: () => ofServer(client.duplicate({ socket: { ...client.options?.socket, reconnectStrategy: false } }))
  }
}
