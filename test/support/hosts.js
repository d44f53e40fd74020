import { execFileSync, spawnSync } from "node:child_process"
import { mkdirSync } from "node:fs"
import { join } from "node:path"

const quietly = { stdio: ["ignore", "ignore", "inherit"] }

/** Installs a program from npm into a folder of its own, and gives its path. */
export const fromNpm = (scratch, name, version) => {
  const folder = join(scratch, `${name}-${version}`)
  mkdirSync(folder, { recursive: true })
  execFileSync(
    "npm",
    ["install", "--prefix", folder, "--no-audit", "--no-fund", "--loglevel=error", `${name}@${version}`],
    quietly
  )
  return join(folder, "node_modules/.bin", name)
}

/** The path of a Node of this major version: this one, conda-forge's where micromamba is at hand, or else npm's. */
export const nodeOf = (scratch, major) => {
  if (process.versions.node.startsWith(`${major}.`)) return process.execPath
  const folder = join(scratch, `conda-node-${major}`)
  const conda = spawnSync(
    "micromamba",
    ["create", "-y", "-q", "-p", folder, "-c", "conda-forge", `nodejs=${major}`],
    quietly
  )
  return conda.status === 0 ? join(folder, "bin/node") : fromNpm(scratch, "node", major)
}
