/** Checks the options that say where Redis is, which the cache and the journal have in common. */
import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import { InvalidRequestError } from "../../VolleyError.js"
import * as check from "../description/check.js"
import { redactUrl } from "../http/url.js"
import * as Connection from "./connection.js"

interface Options {
  readonly url?: string | URL | undefined
  readonly client?: unknown
  readonly prefix?: string | undefined
}

/** Braces would take over the part of the key by which Redis Cluster places it. */
export const keyPart = (name: string, value: unknown): string => {
  if (typeof value === "string" && /^[^{}]+$/.test(value)) return value
  throw check.invalid(name, "text without braces", value)
}

export const prefixOf = ({ prefix = "volley" }: Options): string => keyPart("prefix", prefix)

const ofClient = (client: unknown): Connection.Source => {
  // A client of ioredis has the first of these too.
  if (!Predicate.hasProperty(client, "duplicate") || !Predicate.hasProperty(client, "isOpen")) {
    throw new check.Invalid("client must come from createClient, createSentinel or createCluster of the redis package")
  }
  // The public type names only what all versions of all three have in common.
  return Connection.sourceOf(client as Connection.Client)
}

const checkUrl = (url: string): string => {
  if (URL.canParse(url) && /^rediss?:\/\/[^/]+(\/\d*)?$/.test(url)) return url
  throw check.invalid("url", 'one such as "redis://localhost:6379"', redactUrl(url))
}

const ofUrl = (what: string, url: string) =>
  Effect.tryPromise({
    try: () => import("redis"),
    catch: (cause) =>
      new InvalidRequestError({ cause, reason: `${what} needs the redis package; run "npm install redis"` })
  }).pipe(
    Effect.map(({ createClient }): Connection.Source => ({
      keyPrefix: "",
      shared: undefined,
      create: () => Connection.ofServer(createClient({ url, socket: { reconnectStrategy: false } }))
    }))
  )

/** `what` is the module that the options were given to. */
export const sourceOf = (
  what: string,
  { client, url }: Options
): Effect.Effect<Connection.Source, InvalidRequestError> =>
  Effect.flatten(
    check.checked(() => {
      if ((client === undefined) === (url === undefined))
        throw new check.Invalid(`${what} needs either a url or a client`)
      return client === undefined ? ofUrl(what, checkUrl(String(url))) : Effect.succeed(ofClient(client))
    })
  )
