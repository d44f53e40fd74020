/** Keeps finished images in memory, and shares the work of making them. It needs the optional peer `sharp`. */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as Layer from "effect/Layer"
import type * as Scope from "effect/Scope"
import * as Delivery from "./Delivery.js"
import * as Image from "./Image.js"
import * as check from "./internal/description/check.js"
import { knownNames } from "./internal/description/unknownOptions.js"
import * as Fx from "./internal/effect/index.js"
import type { DurationInput } from "./internal/effect/index.js"
import { deliver } from "./internal/caller/delivery.js"
import { makeSlot, type Slot, type SlotState } from "./internal/image/slot.js"
import { Lru } from "./internal/collections/lru.js"
import { makeFork } from "./internal/concurrency/fork.js"
import { withoutMockedInternals } from "./internal/service/mocks.js"
import type * as Request from "./Request.js"
import { RequestQueue } from "./RequestQueue.js"
import { InvalidRequestError, type VolleyError } from "./VolleyError.js"

export type { Slot, SlotState }

/** What `layer` takes. */
export interface Options {
  /** The limit on the images kept in memory. Default 64 MiB. */
  readonly maxBytes?: number | undefined
  /** The first image to finish waits this long, and all that finish meanwhile arrive with it. Default 20 ms. */
  readonly batchWindow?: DurationInput | undefined
  /** For every request that the loader makes, such as its headers or tag. */
  readonly request?: Request.Options | undefined
}

/** What an ImageLoader layer provides. The functions of the same names describe its members. */
export interface Service {
  readonly get: (url: string | URL, options?: Image.Options) => Effect.Effect<Image.Image, VolleyError>
  readonly isCached: (url: string | URL, options?: Image.Options) => Effect.Effect<boolean>
  readonly slot: (options?: Image.Options) => Effect.Effect<Slot, never, Scope.Scope>
}

/** The tag of the ImageLoader service. */
export class ImageLoader extends Fx.Tag("effect-volley/ImageLoader")<ImageLoader, Service>() {}

interface Loading {
  readonly fiber: Fx.Fiber<Image.Image, VolleyError>
  callers: number
}

const keyOf = (
  url: string | URL,
  { fit = "inside", format, maxHeight = 0, maxPixels, maxWidth = 0 }: Image.Options = {}
) => `${maxWidth} ${maxHeight} ${maxPixels} ${fit} ${format} ${String(url)}`

const known = knownNames<Options>("ImageLoader", { maxBytes: 1, batchWindow: 1, request: 1 })

const make = (options: Options) =>
  Effect.gen(function* () {
    known.note(options)
    const maxBytes = yield* check.checked(() => check.count("maxBytes", options.maxBytes ?? 64 * 1024 * 1024, 0))
    const queue = withoutMockedInternals(yield* RequestQueue)
    if (queue.settings?.().callerHeaders !== undefined) {
      const reason = "an ImageLoader shares its images among all callers, so it needs a queue without callerHeaders"
      return yield* new InvalidRequestError({ reason })
    }
    const batches = yield* Delivery.Delivery
    const fork = yield* makeFork
    const images = new Lru<Image.Image>(maxBytes)
    const loads = new Map<string, Loading>()

    // Loads of one URL at several sizes merge in the queue, and each decodes the shared bytes.
    const start = (key: string, url: string | URL, size: Image.Options | undefined): Loading => {
      const fiber = queue.execute(Image.request(url, { ...options.request, ...size })).pipe(
        Effect.tap((image) => Effect.sync(() => images.set(key, Object.freeze(image), image.data.length + key.length))),
        Effect.exit,
        Effect.tap(deliver(batches, Effect.void)),
        Effect.flatten,
        fork
      )
      const load = { fiber, callers: 0 }
      loads.set(key, load)
      fiber.addObserver(() => loads.get(key) === load && loads.delete(key))
      return load
    }

    const get: Service["get"] = (url, size) =>
      Effect.uninterruptibleMask((restore) => {
        const key = keyOf(url, size)
        const image = images.get(key)
        if (image !== undefined) return Exit.succeed(image)
        const load = loads.get(key) ?? start(key, url, size)
        load.callers++
        const leave = Effect.sync(() => {
          load.callers--
          if (load.callers > 0 || loads.get(key) !== load) return
          loads.delete(key)
          Fx.stop(load.fiber)
        })
        return Effect.ensuring(restore(Effect.flatten(Fiber.await(load.fiber))), leave)
      })

    return ImageLoader.of({
      get,
      isCached: (url, size) => Effect.sync(() => images.has(keyOf(url, size))),
      slot: (size) =>
        makeSlot(
          (url) => images.get(keyOf(url, size)),
          (url) => get(url, size)
        )
    })
  })

/** A loader over the RequestQueue. */
export const layer = (options: Options = {}): Layer.Layer<ImageLoader, InvalidRequestError, RequestQueue> =>
  Layer.provide(Fx.layerScoped(ImageLoader, make(options)), Delivery.layerBatched(options.batchWindow ?? 20))

/** The image at this size. Callers share one object, and the request is cancelled when the last of them leaves. */
export const get = (url: string | URL, options?: Image.Options): Effect.Effect<Image.Image, VolleyError, ImageLoader> =>
  Effect.flatMap(ImageLoader, (loader) => loader.get(url, options))

/** Whether `get` would answer at once, from memory. */
export const isCached = (url: string | URL, options?: Image.Options): Effect.Effect<boolean, never, ImageLoader> =>
  Effect.flatMap(ImageLoader, (loader) => loader.isCached(url, options))

/** An empty slot for images of this size. Closing the scope cancels what it is loading. */
export const slot = (options?: Image.Options): Effect.Effect<Slot, never, ImageLoader | Scope.Scope> =>
  Effect.flatMap(ImageLoader, (loader) => loader.slot(options))
