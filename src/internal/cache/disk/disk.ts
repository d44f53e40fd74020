import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Option from "effect/Option"
import type * as Scope from "effect/Scope"
import { makeGate } from "../../gate.js"
import { decodeEntry, decodeKey, describedBytes, encodeEntry } from "../entryFormat.js"
import { CacheError, type Entry, type Key, type Selection, type Service } from "../store.js"
import * as files from "./files.js"
import { Folder } from "./folder.js"
import { Pace } from "./pace.js"
import { Recency } from "./recency.js"
import * as small from "./smallFiles.js"
import { Usage } from "./usage.js"

// Enough to keep the thread pool busy, and few enough for a process limited to 128 descriptors.
const MAX_OPEN_TO_READ = 16
const MAX_OPEN_TO_WRITE = 8

/** A file for each entry. */
class DiskStore {
  readonly recency: Recency
  readonly usage: Usage
  private readonly pace = new Pace()
  private readonly reading = makeGate(MAX_OPEN_TO_READ)
  private readonly writing = makeGate(MAX_OPEN_TO_WRITE)

  constructor(
    private readonly folder: Folder,
    maxBytes: number
  ) {
    this.recency = new Recency(folder, this.pace)
    this.usage = new Usage(folder, this.recency, maxBytes)
  }

  peek(key: Key): Option.Option<Entry> | undefined {
    const path = this.folder.pathOf(key)
    const bytes = this.pace.tryNow(() => small.read(path))
    if (bytes === null) return Option.none()
    const entry = bytes && this.use(key, bytes)
    return entry && Option.some(entry)
  }

  async get(key: Key): Promise<Option.Option<Entry>> {
    const path = this.folder.pathOf(key)
    let bytes = await this.pace.trySoon(() => small.read(path))
    if (bytes === undefined) bytes = await this.reading(() => files.readFile(path))
    if (bytes === null || bytes === undefined) return Option.none()
    const entry = this.use(key, bytes)
    if (entry === undefined) await this.delete(path)
    return Option.fromNullable(entry)
  }

  async set(key: Key, entry: Entry): Promise<void> {
    const path = this.folder.pathOf(key)
    const bytes = encodeEntry(key, entry)
    if (bytes.length > this.usage.maxFileBytes) return this.delete(path)
    const inline = () => small.replace(path, this.folder.newTemporary(), bytes)
    const replaced = bytes.length < small.MAX_SMALL_BYTES ? await this.pace.trySoon(inline) : undefined
    await this.usage.add(bytes.length - (replaced ?? (await this.writing(() => this.replace(path, bytes)))))
  }

  async remove(selection: Selection): Promise<void> {
    if (selection._tag === "Key") return this.delete(this.folder.pathOf(selection.key))
    if (selection._tag === "Name") {
      return files.forEach(await this.folder.pathsOf(selection.name), (path) => this.delete(path))
    }
    const { prefix } = selection
    return files.forEach(await this.folder.allPaths(), async (path) => {
      // A file whose key cannot be read is damaged, and goes too.
      const name = prefix === "" ? undefined : (await this.keyAt(path))?.name
      if (name === undefined || name.startsWith(prefix)) await this.delete(path)
    })
  }

  async keys(name: string): Promise<Array<Key>> {
    const keys = await Promise.all((await this.folder.pathsOf(name)).map((path) => this.keyAt(path)))
    return keys.filter((key): key is Key => key?.name === name)
  }

  private use(key: Key, bytes: Buffer): Entry | undefined {
    const entry = decodeEntry(key, bytes)
    if (entry !== undefined) this.recency.touch(key)
    return entry
  }

  /** Gives the size of the file that was replaced. */
  private async replace(path: string, bytes: Buffer): Promise<number> {
    try {
      const before = await files.statOf(path)
      await this.folder.write(path, bytes)
      return before?.size ?? 0
    } catch (error) {
      // A full disk must not leave the older version to be served in place of this one.
      await this.delete(path).catch(() => {})
      throw error
    }
  }

  private async keyAt(path: string): Promise<Key | undefined> {
    const start = await this.reading(() => files.readFile(path, describedBytes))
    return start && decodeKey(start)
  }

  private async delete(path: string): Promise<void> {
    const stat = await files.statOf(path)
    if (stat === undefined) return
    await files.unlink(path)
    await this.usage.add(-stat.size)
  }
}

export const makeDisk = (directory: string, maxBytes: number): Effect.Effect<Service, never, Scope.Scope> =>
  Effect.gen(function* () {
    const folder = new Folder(directory)
    const store = new DiskStore(folder, maxBytes)
    store.usage.start()
    yield* Effect.addFinalizer(() => Effect.promise(() => Promise.all([store.recency.close(), store.usage.close()])))

    const attempt = <A>(operation: () => Promise<A>) =>
      Effect.async<A, CacheError>((resume) => {
        operation().then(
          (result) => resume(Exit.succeed(result)),
          (cause: unknown) => {
            const message = `the disk cache in ${directory} failed (${String(files.codeOf(cause) ?? cause)})`
            resume(Exit.fail(new CacheError({ message, cause })))
          }
        )
      })

    return {
      peek: (key) => store.peek(key),
      get: (key) => attempt(() => store.get(key)),
      set: (key, entry) => attempt(() => store.set(key, entry)),
      remove: (selection) => attempt(() => store.remove(selection)),
      keys: (name) => attempt(() => store.keys(name)),
      touch: (key) => store.recency.touch(key)
    }
  })
