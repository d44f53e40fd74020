import { execFileSync, spawnSync } from "node:child_process"
import { existsSync, mkdirSync, readFileSync, writeFileSync } from "node:fs"
import { join } from "node:path"
import { checksFolder } from "./checks.js"

const quietly = { stdio: ["ignore", "ignore", "inherit"] }

/** Installs a program from npm into a folder of its own, and gives its path. */
export const fromNpm = (name, version) => {
  const folder = join(checksFolder, `${name}-${version}`)
  mkdirSync(folder, { recursive: true })
  execFileSync(
    "npm",
    ["install", "--prefix", folder, "--no-audit", "--no-fund", "--loglevel=error", `${name}@${version}`],
    quietly
  )
  return join(folder, "node_modules/.bin", name)
}

/** Installs conda-forge's Node where micromamba is at hand, or else npm's. */
const installNode = (major) => {
  const folder = join(checksFolder, `conda-node-${major}`)
  const conda = spawnSync(
    "micromamba",
    ["create", "-y", "-q", "-p", folder, "-c", "conda-forge", `nodejs=${major}`],
    quietly
  )
  return conda.status === 0 ? join(folder, "bin/node") : fromNpm("node", major)
}

/** The path of a Node of this major version: this one, or one that is installed at most once. */
export const nodeOf = (major) => {
  if (process.versions.node.startsWith(`${major}.`)) return process.execPath
  const note = join(checksFolder, `node-${major}.txt`)
  if (!existsSync(note)) writeFileSync(note, installNode(major))
  return readFileSync(note, "utf8")
}
