import { hash, randomBytes } from "node:crypto"
import { join, resolve, sep } from "node:path"
import { isRunning } from "../../host/processes.js"
import type { Key } from "../store.js"
import * as files from "./files.js"

const SHARD = /^[\da-f]{2}$/
const ENTRY = /^[\da-f]{32}(-[\da-f]{32})?\.entry$/
const TEMPORARY = /^(\d+)-[\da-f]{16}-\d+\.tmp$/

// No write takes this long, so an older file is a leftover even if its process id is in use again.
const MAX_TEMPORARY_AGE_MILLIS = 10 * 60 * 1000

const digest = (text: string): string => hash("sha256", text).slice(0, 32)

/** Where the store's files are. Only names of the forms above, in its own subfolder, are ever listed or deleted. */
export const makeFolder = (directory: string) => {
  const writer = `${process.pid}-${randomBytes(8).toString("hex")}`
  let written = 0

  const root = resolve(directory, "effect-volley-v1")
  const ledger = join(root, "usage")
  const temporaries = join(root, "tmp")

  const pathOf = ({ name, partition }: Key): string => {
    const stem = digest(name)
    const suffix = partition === "" ? "" : `-${digest(partition)}`
    return `${root}${sep}${stem.slice(0, 2)}${sep}${stem}${suffix}.entry`
  }

  /** The files of a name, one for each partition. */
  const pathsOf = async (name: string): Promise<Array<string>> => {
    const stem = digest(name)
    return entriesIn(stem.slice(0, 2), stem)
  }

  const allPaths = async (): Promise<Array<string>> => {
    const shards = (await files.list(root)).filter((name) => SHARD.test(name))
    const paths: Array<Array<string>> = []
    await files.forEach(shards, async (shard) => paths.push(await entriesIn(shard, shard)))
    return paths.flat()
  }

  const write = (path: string, content: Buffer | string): Promise<void> => files.replace(path, newTemporary(), content)

  const newTemporary = (): string => `${temporaries}${sep}${writer}-${written++}.tmp`

  /** Removes what a killed writer left behind. */
  const removeLeftovers = async (): Promise<void> => {
    await files.forEach(await files.list(temporaries), async (name) => {
      const pid = TEMPORARY.exec(name)?.[1]
      const path = join(temporaries, name)
      const stat = pid === undefined ? undefined : await files.statOf(path)
      if (stat === undefined) return
      if (!isRunning(Number(pid)) || Date.now() - stat.mtimeMs > MAX_TEMPORARY_AGE_MILLIS) await files.unlink(path)
    })
  }

  const entriesIn = async (shard: string, stem: string): Promise<Array<string>> => {
    const names = await files.list(join(root, shard))
    return names
      .filter((name) => name.startsWith(stem) && ENTRY.test(name))
      .map((name) => `${root}${sep}${shard}${sep}${name}`)
  }

  return { ledger, pathOf, pathsOf, allPaths, write, newTemporary, removeLeftovers }
}

export type Folder = ReturnType<typeof makeFolder>
