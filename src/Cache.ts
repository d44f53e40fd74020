/** Stores entries, and knows nothing of HTTP's rules. */
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Option from "effect/Option"
import * as Stream from "effect/Stream"
import * as Fx from "./internal/effect/index.js"
import type { DurationInput } from "./internal/effect/index.js"
import { defaultCacheDirectory } from "./internal/host/application.js"
import { makeDisk } from "./internal/cache/disk/disk.js"
import { makeMemory } from "./internal/cache/memory.js"
import { CacheError, type Change, type Entry, type Key, type Selection, type Service } from "./internal/cache/store.js"
import { makeTiered } from "./internal/cache/tiered.js"
import * as check from "./internal/description/check.js"
import { knownNames } from "./internal/description/unknownOptions.js"
import { type Configurable, configurable } from "./internal/effect/configurable.js"
import type { StoredResponse } from "./internal/http/message.js"
import type { InvalidRequestError } from "./VolleyError.js"

export { CacheError }
export type { Change, Entry, Key, Selection, Service, StoredResponse }

/** The tag of the Cache service. */
export class Cache extends Fx.Tag("effect-volley/Cache")<Cache, Service>() {}

const DEFAULT_MEMORY_BYTES = 32 * 1024 * 1024
const DEFAULT_DISK_BYTES = 256 * 1024 * 1024

/** What `layerMemory` takes. */
export interface MemoryOptions {
  /** Default 32 MiB. */
  readonly maxBytes?: number | undefined
}

/** What `layerDisk` takes. */
export interface DiskOptions {
  /** It may hold other things. Default: the user's cache folder, under the application's name. */
  readonly directory?: string | undefined
  /** The limit on the sum of the files' sizes. Default 256 MiB. */
  readonly maxBytes?: number | undefined
}

/** What `layerTiered` takes. */
export interface TieredOptions {
  /** Default 32 MiB. */
  readonly memoryBytes?: number | undefined
  /** How long memory answers before it asks the store below again, which others may change. Default 5 seconds. */
  readonly maxLag?: DurationInput | undefined
}

const known = {
  memory: knownNames<MemoryOptions>("the memory cache", { maxBytes: 1 }),
  disk: knownNames<DiskOptions>("the disk cache", { directory: 1, maxBytes: 1 }),
  tiered: knownNames<TieredOptions>("the tiered cache", { memoryBytes: 1, maxLag: 1 })
}

/** Stores nothing. Equal requests still merge. */
export const layerNone: Layer.Layer<Cache> = Layer.succeed(Cache, {
  peek: () => Option.none(),
  get: () => Effect.succeedNone,
  set: () => Effect.void,
  remove: () => Effect.void,
  keys: () => Effect.succeed([]),
  listStored: Stream.empty
})

/** Keeps the most recently used entries in this process. Use it as it is, or call it with options. */
export const layerMemory: Configurable<MemoryOptions, Cache, InvalidRequestError> = configurable((options = {}) =>
  Layer.effect(
    Cache,
    check.checked(() => {
      known.memory.note(options)
      return makeMemory(check.count("maxBytes", options.maxBytes ?? DEFAULT_MEMORY_BYTES, 0))
    })
  )
)

/** A folder that all users share could be filled by another, so none is used in its place. */
const homeless = (maxBytes: number): Effect.Effect<Service> =>
  Effect.as(
    Effect.logWarning("There is no home folder, so the cache is in memory only; set cache.directory to keep it"),
    makeMemory(Math.min(maxBytes, DEFAULT_MEMORY_BYTES))
  )

/** A file for each entry, in a folder that processes may share. Use it as it is, or call it with options. */
export const layerDisk: Configurable<DiskOptions, Cache, InvalidRequestError> = configurable((options = {}) =>
  Fx.layerScoped(
    Cache,
    Effect.flatten(
      check.checked(() => {
        const { directory = defaultCacheDirectory(), maxBytes = DEFAULT_DISK_BYTES } = options
        known.disk.note(options)
        if (directory === undefined) return homeless(check.count("maxBytes", maxBytes, 0))
        if (typeof directory !== "string" || directory === "") throw check.invalid("directory", "a path", directory)
        return makeDisk(directory, check.count("maxBytes", maxBytes, 0))
      })
    )
  )
)

/** Memory over another store, such as the disk or Redis. Writes go to both. */
export const layerTiered = <E, R>(
  below: Layer.Layer<Cache, E, R>,
  options: TieredOptions = {}
): Layer.Layer<Cache, E | InvalidRequestError, R> =>
  Fx.layerScoped(
    Cache,
    Effect.gen(function* () {
      const settings = yield* check.checked(() => {
        if (Layer.isLayer(options)) throw new check.Invalid("layerTiered takes the store below, then options")
        known.tiered.note(options)
        return {
          memoryBytes: check.count("memoryBytes", options.memoryBytes ?? DEFAULT_MEMORY_BYTES, 0),
          maxLagMillis: check.millis("maxLag", options.maxLag ?? "5 seconds")
        }
      })
      return yield* makeTiered(yield* Cache, settings)
    })
  ).pipe(Layer.provide(below))
