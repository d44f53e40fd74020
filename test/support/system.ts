import { Effect } from "effect"
import { spawn } from "node:child_process"
import { once } from "node:events"
import { mkdtempSync, readdirSync, rmSync, statSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { text } from "node:stream/consumers"
import { fileURLToPath } from "node:url"
import { inject, vi } from "vitest"

export const root = fileURLToPath(new URL("../..", import.meta.url))

export const temporaryFolder = Effect.acquireRelease(
  Effect.sync(() => mkdtempSync(join(tmpdir(), "volley-test-"))),
  (folder) => Effect.sync(() => rmSync(folder, { recursive: true, force: true, maxRetries: 3 }))
)

export const filesIn = (folder, ending = "") =>
  readdirSync(folder, { recursive: true })
    .map((name) => join(folder, name))
    .filter((path) => path.endsWith(ending) && statSync(path, { throwIfNoEntry: false })?.isFile())

export const bytesIn = (folder) => filesIn(folder).reduce((sum, path) => sum + statSync(path).size, 0)

/** A process that is killed, if need be, when the test ends. */
export const launch = (command, args, options = {}) =>
  Effect.acquireRelease(
    Effect.sync(() => {
      const child = spawn(command, args, { cwd: root, ...options })
      const ended = Promise.all([text(child.stdout), text(child.stderr), once(child, "exit")])
      return {
        child,
        ended: Effect.promise(() => ended.then(([stdout, stderr, [code]]) => ({ stdout, stderr, code })))
      }
    }),
    ({ child, ended }) =>
      Effect.zipRight(
        Effect.sync(() => child.kill("SIGKILL")),
        ended
      )
  )

/** A script that imports Effect itself needs the package that shares its copy. Any other starts sooner on the bundle. */
const folderFor = (source) => (/["'`]@?effect["'`/]/.test(source) ? root : inject("bundleFolder"))

/** Starts a script that imports the built package. `limit` is an argument for the shell's ulimit. */
export const launchScript = (source, { flags = [], limit = undefined } = {}) => {
  const args = [...flags, "--input-type=module", "--eval", source]
  const options = { cwd: folderFor(source) }
  return limit === undefined
    ? launch(process.execPath, args, options)
    : launch("sh", ["-c", `ulimit ${limit} && exec "$@"`, "sh", process.execPath, ...args], options)
}

export const runScript = (source, options = {}) => Effect.flatMap(launchScript(source, options), ({ ended }) => ended)

/** Polls for what another process brings about. The check throws until then. */
export const eventually = (check) =>
  Effect.promise(() =>
    vi.waitFor(() => (Effect.isEffect(check) ? Effect.runPromise(check) : check()), { timeout: 30_000, interval: 20 })
  )
