/** One face for the three kinds of client in the `redis` package: a server's, a Sentinel's and a cluster's. */
import { isUtf8 } from "node:buffer"
import { randomUUID } from "node:crypto"
import * as check from "../description/check.js"

export type Command = ReadonlyArray<string | Buffer>

/** Strings in the reply are Buffers. A cluster routes by `key`. */
export type Send = (command: Command, key?: string) => Promise<unknown>

export interface Connection {
  readonly send: Send
  /** One for each server that holds a part of the keys. */
  readonly shards: () => Array<Send>
  /** Sends a PING on each of its sockets that a server could close for being idle. */
  readonly ping: Probe
  /** `onTrouble` hears of whatever may have cost it a message. */
  readonly open: (onTrouble: (error: unknown) => void) => Promise<unknown>
  /** Gives what shows that messages still arrive. Any that it needs for that go out by `publish`. */
  readonly subscribe: (channel: string, listener: (message: string) => void, publish: Send) => Promise<Probe>
  readonly destroy: () => void
}

export type Probe = () => Promise<unknown>

/** Where connections come from. */
export interface Source {
  /** The `keyPrefix` of the user's client, which that does not apply to raw commands or to channels. */
  readonly keyPrefix: string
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

type KeyPrefix = string | Buffer | undefined

export interface Server extends Base {
  readonly isReady: boolean
  readonly options?: { readonly socket?: object; readonly keyPrefix?: KeyPrefix } | undefined
  sendCommand(command: Command, options?: object): Promise<unknown>
  unref(): void
}

interface Group extends Base {
  /** It is marked as internal, but these clients have no public way to show their options. */
  readonly _keyPrefix?: KeyPrefix
}

interface Sentinel extends Group {
  getMasterNode(): unknown
  sendCommand(isReadonly: boolean, command: Command, options: object): Promise<unknown>
}

interface Cluster extends Group {
  readonly masters: ReadonlyArray<{ readonly client?: Server | undefined }>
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
  const ping = () => send(["PING"])
  return {
    send,
    shards: () => [send],
    ping,
    open: (onTrouble) => {
      client.on("error", onTrouble)
      client.unref()
      return client.connect()
    },
    subscribe: async (channel, listener) => {
      await client.subscribe(channel, listener)
      return ping
    },
    destroy: destroyer(client)
  }
}

/** These clients hide the connection that listens, so only a message that comes round shows that it lives. */
const ofGroup = (client: Base, { ping, send, shards }: Pick<Connection, "ping" | "send" | "shards">): Connection => ({
  send,
  shards,
  ping,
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
    return () => {
      const echoed = new Promise<void>((resolve) => {
        onEcho = resolve
      })
      return Promise.all([echoed, publish(["PUBLISH", echo, ""]), ping()])
    }
  },
  destroy: destroyer(client)
})

const ofSentinel = (client: Sentinel): Connection => {
  const send: Send = (command) => client.sendCommand(false, command, asBytes)
  return ofGroup(client, { send, shards: () => [send], ping: () => send(["PING"]) })
}

const ofCluster = (client: Cluster): Connection => {
  const openNodes = () => client.masters.flatMap((node) => (node.client?.isReady ? [node.client] : []))
  return ofGroup(client, {
    send: (command, key) => client.sendCommand(key, false, command, asBytes),
    shards: () =>
      client.masters.map((node) => async (command) => (await client.nodeClient(node)).sendCommand(command, asBytes)),
    ping: () => Promise.all(openNodes().map((node) => node.sendCommand(["PING"])))
  })
}

const prefixText = (keyPrefix: KeyPrefix = ""): string => {
  // Two such prefixes could come to the same text.
  if (typeof keyPrefix !== "string" && !isUtf8(keyPrefix)) {
    throw new check.Invalid("the keyPrefix of the Redis client must be text")
  }
  return String(keyPrefix)
}

const sourceOfGroup = <C extends Group>(client: C, adapt: (client: C) => Connection): Source => {
  const isShared = client.isOpen
  return {
    keyPrefix: prefixText(client._keyPrefix),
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
    keyPrefix: prefixText(client.options?.keyPrefix),
    shared: client.isOpen ? ofServer(client) : undefined,
    create: () => ofServer(client.duplicate({ socket: { ...client.options?.socket, reconnectStrategy: false } }))
  }
}
