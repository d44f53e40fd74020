import { hash, randomBytes } from "node:crypto"
import { join, resolve, sep } from "node:path"
import type { Key } from "../store.js"
import * as files from "./files.js"

const SHARD = /^[\da-f]{2}$/
const ENTRY = /^[\da-f]{32}(-[\da-f]{32})?\.entry$/
const TEMPORARY = /^(\d+)-[\da-f]{16}-\d+\.tmp$/

// No write takes this long, so an older file is a leftover even if its process id is in use again.
const MAX_TEMPORARY_AGE_MILLIS = 10 * 60 * 1000

const digest = (text: string): string => hash("sha256", text).slice(0, 32)

const isRunning = (pid: number): boolean => {
  try {
    // Signal 0 only asks.
    return process.kill(pid, 0)
  } catch (error) {
    return files.codeOf(error) === "EPERM"
  }
}

/** Where the store's files are. Only names of the forms above, in its own subfolder, are ever listed or deleted. */
export class Folder {
  readonly root: string
  readonly ledger: string
  private readonly temporaries: string
  private readonly writer = `${process.pid}-${randomBytes(8).toString("hex")}`
  private written = 0

  constructor(directory: string) {
    this.root = resolve(directory, "effect-volley-v1")
    this.ledger = join(this.root, "usage")
    this.temporaries = join(this.root, "tmp")
  }

  pathOf({ name, partition }: Key): string {
    const stem = digest(name)
    const suffix = partition === "" ? "" : `-${digest(partition)}`
    return `${this.root}${sep}${stem.slice(0, 2)}${sep}${stem}${suffix}.entry`
  }

  /** The files of a name, one for each partition. */
  async pathsOf(name: string): Promise<Array<string>> {
    const stem = digest(name)
    return this.entriesIn(stem.slice(0, 2), stem)
  }

  async allPaths(): Promise<Array<string>> {
    const shards = (await files.list(this.root)).filter((name) => SHARD.test(name))
    const paths: Array<Array<string>> = []
    await files.forEach(shards, async (shard) => paths.push(await this.entriesIn(shard, shard)))
    return paths.flat()
  }

  write(path: string, content: Buffer | string): Promise<void> {
    return files.replace(path, this.newTemporary(), content)
  }

  newTemporary(): string {
    return `${this.temporaries}${sep}${this.writer}-${this.written++}.tmp`
  }

  /** Removes what a killed writer left behind. */
  async removeLeftovers(): Promise<void> {
    await files.forEach(await files.list(this.temporaries), async (name) => {
      const pid = TEMPORARY.exec(name)?.[1]
      const path = join(this.temporaries, name)
      const stat = pid === undefined ? undefined : await files.statOf(path)
      if (stat === undefined) return
      if (!isRunning(Number(pid)) || Date.now() - stat.mtimeMs > MAX_TEMPORARY_AGE_MILLIS) await files.unlink(path)
    })
  }

  private async entriesIn(shard: string, stem: string): Promise<Array<string>> {
    const names = await files.list(join(this.root, shard))
    return names
      .filter((name) => name.startsWith(stem) && ENTRY.test(name))
      .map((name) => `${this.root}${sep}${shard}${sep}${name}`)
  }
}
