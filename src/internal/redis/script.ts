import { hash } from "node:crypto"
import type { Command } from "./connection.js"
import type { Link } from "./link.js"

/** Runs Lua by its digest, and sends the source only to a server that does not know it. The keys share a slot. */
export const script = (source: string) => {
  const digest = hash("sha1", source)
  return (link: Link, keys: ReadonlyArray<string>, args: Command): Promise<unknown> => {
    const run = (...how: Array<string>) => link.send([...how, String(keys.length), ...keys, ...args], keys[0])
    return run("EVALSHA", digest).catch((error: unknown) => {
      if (error instanceof Error && error.message.startsWith("NOSCRIPT")) return run("EVAL", source)
      throw error
    })
  }
}
