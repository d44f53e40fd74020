import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Option from "effect/Option"
import type * as Scope from "effect/Scope"
import { makeGate } from "../../gate.js"
import { decodeEntry, decodeKey, describedBytes, encodeEntry } from "../entryFormat.js"
import { CacheError, type Entry, type Key, type Selection, type Service } from "../store.js"
import * as files from "./files.js"
import { Folder } from "./folder.js"
import { Recency } from "./recency.js"
import { Usage } from "./usage.js"

// Enough to keep the thread pool busy, and few enough for a process limited to 128 descriptors.
const MAX_OPEN_TO_READ = 16
const MAX_OPEN_TO_WRITE = 8

/** A file for each entry. */
class DiskStore {
  readonly recency: Recency
  readonly usage: Usage
  private readonly reading = makeGate(MAX_OPEN_TO_READ)
  private readonly writing = makeGate(MAX_OPEN_TO_WRITE)

  constructor(
    private readonly folder: Folder,
    maxBytes: number
  ) {
    this.recency = new Recency(folder)
    this.usage = new Usage(folder, this.recency, maxBytes)
  }

  async get(key: Key): Promise<Option.Option<Entry>> {
    const path = this.folder.pathOf(key)
    const bytes = await this.reading(() => files.readFile(path))
    const entry = bytes && decodeEntry(key, bytes)
    if (entry !== undefined) this.recency.touch(key)
    else if (bytes !== undefined) await this.delete(path)
    return Option.fromNullable(entry)
  }

  async set(key: Key, entry: Entry): Promise<void> {
    const path = this.folder.pathOf(key)
    const bytes = encodeEntry(key, entry)
    if (bytes.length > this.usage.maxFileBytes) return this.delete(path)
    const growth = await this.writing(async () => {
      const before = await files.statOf(path)
      await this.folder.write(path, bytes)
      return bytes.length - (before?.size ?? 0)
    }).catch(async (error: unknown) => {
      // A full disk must not leave the older version to be served in place of this one.
      await this.delete(path).catch(() => {})
      throw error
    })
    await this.usage.add(growth)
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
      get: (key) => attempt(() => store.get(key)),
      set: (key, entry) => attempt(() => store.set(key, entry)),
      remove: (selection) => attempt(() => store.remove(selection)),
      keys: (name) => attempt(() => store.keys(name)),
      touch: (key) => store.recency.touch(key)
    }
  })
