import { Effect } from "effect"
import { spawnSync } from "node:child_process"
import { createClient } from "redis"
import { freePort } from "./origin.js"
import { eventually, launch, temporaryFolder } from "./system.js"

export const hasRedis = spawnSync("redis-server", ["--version"]).status === 0

if (!hasRedis && process.env.REQUIRE_REDIS) throw new Error("redis-server is not installed, and REQUIRE_REDIS is set")
if (!hasRedis) console.warn("redis-server is not installed, so the Redis tests are skipped")

/** A redis-server of the test's own, with a way to run commands on it. */
export const startRedis = ({ flags = [], password = "", port = undefined } = {}) =>
  Effect.gen(function* () {
    port ??= yield* freePort
    const basics = ["--bind", "127.0.0.1", "--port", String(port), "--save", "", "--dir", yield* temporaryFolder]
    const { child, ended } = yield* launch("redis-server", [...basics, "--requirepass", password, ...flags])
    const url = `redis://${password && `:${password}@`}127.0.0.1:${port}`
    const send = async (args) => {
      const client = await createClient({ url, socket: { reconnectStrategy: false } })
        .on("error", () => {})
        .connect()
      return client.sendCommand(args).finally(() => client.destroy())
    }
    yield* eventually(() => send(["PING"]))
    const stop = Effect.zipRight(
      Effect.sync(() => child.kill("SIGKILL")),
      ended
    )
    return { url, port, child, stop, command: (...args) => Effect.promise(() => send(args)) }
  })
