import { Effect } from "effect"
import assert from "node:assert/strict"
import { spawnSync } from "node:child_process"
import { writeFileSync } from "node:fs"
import { join } from "node:path"
import { createClient } from "redis"
import { freePort } from "./origin.js"
import { eventually, launch, temporaryFolder } from "./system.js"

export const hasRedis = spawnSync("redis-server", ["--version"]).status === 0

if (!hasRedis && process.env.REQUIRE_REDIS) throw new Error("redis-server is not installed, and REQUIRE_REDIS is set")
if (!hasRedis) console.warn("redis-server is not installed, so the Redis tests are skipped")

/** A redis-server of the test's own, with a way to run commands on it. */
export const startRedis = ({ flags = [], password = "", port = undefined, first = [] } = {}) =>
  Effect.gen(function* () {
    port ??= yield* freePort
    const basics = ["--bind", "127.0.0.1", "--port", String(port), "--save", "", "--dir", yield* temporaryFolder]
    const { child, ended } = yield* launch("redis-server", [...first, ...basics, "--requirepass", password, ...flags])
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

const until = (effect, text) => eventually(Effect.map(effect, (it) => assert.match(String(it), text)))

export const follow = (replica, primary) =>
  Effect.zipRight(
    replica.command("REPLICAOF", "127.0.0.1", String(primary.port)),
    until(replica.command("INFO", "replication"), /master_link_status:up/)
  )

/** A primary and its replica. */
export const startPair = Effect.gen(function* () {
  const flags = ["--repl-diskless-sync-delay", "0"]
  const [primary, replica] = yield* Effect.all([startRedis({ flags }), startRedis({ flags })])
  yield* follow(replica, primary)
  return { primary, replica }
})

/** It watches this primary under the name "main". */
export const startSentinel = (primary) =>
  Effect.gen(function* () {
    const [file, port] = [join(yield* temporaryFolder, "sentinel.conf"), yield* freePort]
    writeFileSync(file, `sentinel monitor main 127.0.0.1 ${primary.port} 1\n`)
    return yield* startRedis({ port, first: [file, "--sentinel"] })
  })

/** Three primaries with a third of the slots each. */
export const startCluster = Effect.gen(function* () {
  const nodes = []
  for (const [from, to] of [
    [0, 5000],
    [5001, 10_000],
    [10_001, 16_383]
  ]) {
    const bus = String(yield* freePort)
    const node = yield* startRedis({ flags: ["--cluster-enabled", "yes", "--cluster-port", bus] })
    yield* node.command("CLUSTER", "ADDSLOTSRANGE", String(from), String(to))
    for (const other of nodes) yield* other.command("CLUSTER", "MEET", "127.0.0.1", String(node.port), bus)
    nodes.push(node)
  }
  for (const node of nodes) yield* until(node.command("CLUSTER", "INFO"), /cluster_state:ok/)
  return nodes
})

/** One that has each change in its file before it replies, so that a journal has nothing to warn of. */
export const startDurableRedis = ({ flags = [], ...options } = {}) =>
  startRedis({ flags: ["--appendonly", "yes", "--appendfsync", "no", ...flags], ...options })
