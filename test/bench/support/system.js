import { execFile, spawn } from "node:child_process"
import { once } from "node:events"
import { mkdtempSync, rmSync, writeFileSync } from "node:fs"
import { createServer } from "node:net"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { setTimeout } from "node:timers/promises"
import { fileURLToPath } from "node:url"
import { promisify } from "node:util"
import { generate } from "selfsigned"

for (const name of Object.keys(process.env)) if (/_proxy$/i.test(name)) delete process.env[name]

// Without this a signal would skip the exit listeners below.
for (const signal of ["SIGINT", "SIGTERM"]) process.on(signal, () => process.exit(1))

export const pathOf = (name) => fileURLToPath(new URL(`../${name}`, import.meta.url))

/** A folder that goes when this process ends. */
export const temporaryFolder = () => {
  const folder = mkdtempSync(join(tmpdir(), "volley-bench-"))
  process.setMaxListeners(0).on("exit", () => rmSync(folder, { recursive: true, force: true, maxRetries: 3 }))
  return folder
}

let certificate

/** The files of a certificate for loopback, which the workers trust from now on. */
export const trustedCertificate = async () => {
  if (certificate !== undefined) return certificate
  const extensions = [{ name: "subjectAltName", altNames: [{ type: 7, ip: "127.0.0.1" }] }]
  const pems = await generate([{ name: "commonName", value: "bench" }], {
    keyType: "ec",
    algorithm: "sha256",
    extensions
  })
  const folder = temporaryFolder()
  certificate = { cert: join(folder, "cert.pem"), key: join(folder, "key.pem") }
  writeFileSync(certificate.cert, pems.cert)
  writeFileSync(certificate.key, pems.private)
  process.env.NODE_EXTRA_CA_CERTS = certificate.cert
  return certificate
}

export const freePort = async () => {
  const server = createServer().listen(0, "127.0.0.1")
  await once(server, "listening")
  const { port } = server.address()
  await promisify(server.close).call(server)
  return port
}

/** Starts a server that ends with this process, and waits until `probe` no longer rejects. */
export const startServer = async (command, args, probe) => {
  const child = spawn(command, args, { stdio: ["ignore", "ignore", "inherit"] })
  child.unref()
  child.on("exit", (code, signal) => {
    throw new Error(`the server ${command} has ended early, with ${signal ?? code}`)
  })
  process.prependListener("exit", () => child.kill())
  for (let tries = 0; ; tries++) {
    try {
      return await probe()
    } catch (error) {
      if (tries === 200) throw error
      await setTimeout(50)
    }
  }
}

/** Runs a worker in a process of its own, and gives the JSON that it prints last, with the wall time. */
export const runWorker = async (name, input, flags = [], checkout = undefined) => {
  const startedAt = performance.now()
  const script = checkout === undefined ? pathOf(`workers/${name}.js`) : join(checkout, `test/bench/workers/${name}.js`)
  const args = ["--no-warnings", ...flags, script, JSON.stringify(input)]
  const running = promisify(execFile)(process.execPath, args, { timeout: 1_800_000 })
  const end = () => running.child.kill()
  process.on("exit", end)
  const { stdout } = await running.finally(() => process.off("exit", end))
  return { ...JSON.parse(stdout.trim().split("\n").at(-1)), wallMillis: performance.now() - startedAt }
}

export const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1]

/** Measures each name once a round, in an order that rotates, and gives each figure's median by name. */
export const interleaved = async (names, rounds, measure) => {
  const results = Object.fromEntries(names.map((name) => [name, []]))
  for (let round = 0; round < rounds; round++) {
    for (let turn = 0; turn < names.length; turn++) {
      const name = names[(round + turn) % names.length]
      results[name].push(await measure(name))
    }
  }
  const medians = (all) => Object.fromEntries(Object.keys(all[0]).map((it) => [it, median(all.map((one) => one[it]))]))
  return Object.fromEntries(names.map((name) => [name, medians(results[name])]))
}

/** Prints whether a target holds. A miss makes the run fail. */
export const judge = (label, value, { atLeast = -Infinity, atMost = Infinity }) => {
  const holds = value >= atLeast && value <= atMost
  const target = atLeast > -Infinity ? `at least ${atLeast}` : `at most ${atMost}`
  console.log(`  ${holds ? "ok  " : "MISS"} ${label}: ${value.toFixed(2)} (${target})`)
  if (!holds) process.exitCode = 1
}
