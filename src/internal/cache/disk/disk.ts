import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Option from "effect/Option"
import type * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import * as Fx from "../../effect/index.js"
import { makeGate } from "../../concurrency/gate.js"
import { decodeEntry, decodeKey, describedBytes, encodeEntry } from "../entryFormat.js"
import { CacheError, type Entry, type Key, optionOf, type Selection, type Service } from "../store.js"
import * as files from "./files.js"
import { type Folder, makeFolder } from "./folder.js"
import { makePace } from "./pace.js"
import { makeRecency } from "./recency.js"
import * as small from "./smallFiles.js"
import { makeUsage } from "./usage.js"

// Enough to keep the thread pool busy, and few enough for a process limited to 128 descriptors.
const MAX_OPEN_TO_READ = 16
const MAX_OPEN_TO_WRITE = 8

/** After so many, the next file is expected to be there too. */
const RUN_OF_HITS = 8

/** A file for each entry. */
const makeStore = (folder: Folder, maxBytes: number) => {
  const pace = makePace()
  const reading = makeGate(MAX_OPEN_TO_READ)
  const writing = makeGate(MAX_OPEN_TO_WRITE)

  const recency = makeRecency(folder, pace)
  const usage = makeUsage(folder, recency, maxBytes)

  let hitsInARow = 0
  const readSmall = (path: string) => {
    const bytes = small.read(path, hitsInARow < RUN_OF_HITS)
    hitsInARow = bytes === null ? 0 : hitsInARow + 1
    return bytes
  }

  const peek = (key: Key): Option.Option<Entry> | undefined => {
    const bytes = pace.tryNow(() => readSmall(folder.pathOf(key)))
    if (bytes === null) return Option.none()
    const entry = bytes && use(key, bytes)
    return entry && Option.some(entry)
  }

  const get = async (key: Key): Promise<Option.Option<Entry>> => {
    const path = folder.pathOf(key)
    let bytes = await pace.trySoon(() => readSmall(path))
    if (bytes === undefined) bytes = await reading(() => files.readFile(path))
    if (bytes === null || bytes === undefined) return Option.none()
    const entry = use(key, bytes)
    if (entry === undefined) await erase(path)
    return optionOf(entry)
  }

  const set = async (key: Key, entry: Entry): Promise<void> => {
    const path = folder.pathOf(key)
    const bytes = encodeEntry(key, entry)
    if (bytes.length > usage.maxFileBytes) return erase(path)
    const inline = () => small.replace(path, folder.newTemporary(), bytes)
    const replaced = bytes.length < small.MAX_SMALL_BYTES ? await pace.trySoon(inline) : undefined
    await usage.add(bytes.length - (replaced ?? (await writing(() => replace(path, bytes)))))
  }

  const remove = async (selection: Selection): Promise<void> => {
    if (selection._tag === "Key") return erase(folder.pathOf(selection.key))
    if (selection._tag === "Name") {
      return files.forEach(await folder.pathsOf(selection.name), (path) => erase(path))
    }
    const { prefix } = selection
    return files.forEach(await folder.allPaths(), async (path) => {
      // A file whose key cannot be read is damaged, and goes too.
      const name = prefix === "" ? undefined : (await keyAt(path))?.name
      if (name === undefined || name.startsWith(prefix)) await erase(path)
    })
  }

  const keys = async (name: string): Promise<Array<Key>> => {
    const keys = await Promise.all((await folder.pathsOf(name)).map((path) => keyAt(path)))
    return keys.filter((key): key is Key => key?.name === name)
  }

  async function* all() {
    for (const path of await folder.allPaths()) {
      const bytes = await reading(() => files.readFile(path))
      const key = bytes && decodeKey(bytes)
      const entry = key && decodeEntry(key, bytes)
      if (entry !== undefined && key !== undefined) yield [key, entry] as const
    }
  }

  const use = (key: Key, bytes: Buffer): Entry | undefined => {
    const entry = decodeEntry(key, bytes)
    if (entry !== undefined) recency.touch(key)
    return entry
  }

  /** Gives the size of the file that was replaced. */
  const replace = async (path: string, bytes: Buffer): Promise<number> => {
    try {
      const before = await files.statOf(path)
      await folder.write(path, bytes)
      return before?.size ?? 0
    } catch (error) {
      // A full disk must not leave the older version to be served in place of this one.
      await erase(path).catch(() => {})
      throw error
    }
  }

  const keyAt = async (path: string): Promise<Key | undefined> => {
    const start = await reading(() => files.readFile(path, describedBytes))
    return start && decodeKey(start)
  }

  const erase = async (path: string): Promise<void> => {
    const stat = await files.statOf(path)
    if (stat === undefined) return
    await files.unlink(path)
    await usage.add(-stat.size)
  }

  return { recency, usage, peek, get, set, remove, keys, all }
}

export const makeDisk = (directory: string, maxBytes: number): Effect.Effect<Service, never, Scope.Scope> =>
  Effect.gen(function* () {
    const folder = makeFolder(directory)
    const store = makeStore(folder, maxBytes)
    store.usage.start()
    yield* Effect.addFinalizer(() => Effect.promise(() => Promise.all([store.recency.close(), store.usage.close()])))

    const failure = (cause: unknown) =>
      new CacheError({
        message: `the disk cache in ${directory} failed (${String(files.codeOf(cause) ?? cause)})`,
        cause
      })

    const attempt = <A>(operation: () => Promise<A>) =>
      Fx.suspended<A, CacheError>((resume) => {
        operation().then(
          (result) => resume(Exit.succeed(result)),
          (cause: unknown) => resume(Exit.fail(failure(cause)))
        )
      })

    return {
      peek: (key) => store.peek(key),
      get: (key) => attempt(() => store.get(key)),
      set: (key, entry) => attempt(() => store.set(key, entry)),
      remove: (selection) => attempt(() => store.remove(selection)),
      keys: (name) => attempt(() => store.keys(name)),
      listStored: Stream.suspend(() => Stream.fromAsyncIterable(store.all(), failure)),
      touch: (key) => store.recency.touch(key)
    }
  })
