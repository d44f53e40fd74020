import * as Effect from "effect/Effect"
import * as FiberHandle from "effect/FiberHandle"
import type * as Scope from "effect/Scope"
import type * as Stream from "effect/Stream"
import * as SubscriptionRef from "effect/SubscriptionRef"
import type { VolleyError } from "../../VolleyError.js"
import * as Fx from "../effect/index.js"
import type * as Image from "./decode.js"

/** What a slot shows. A placeholder has no `url` while none is set. */
export type SlotState =
  | { readonly _tag: "Placeholder"; readonly url: string | undefined }
  | { readonly _tag: "Loaded"; readonly url: string; readonly image: Image.Image }
  | { readonly _tag: "Failed"; readonly url: string; readonly error: VolleyError }

/** A place for one image at a time: Volley's NetworkImageView without the view. */
export interface Slot {
  /** Cancels what was loading, and returns at once. Undefined empties the slot. */
  readonly set: (url: string | URL | undefined) => Effect.Effect<void>
  readonly current: Effect.Effect<SlotState>
  /** The present state, and then every change. */
  readonly changes: Stream.Stream<SlotState>
}

export const makeSlot = (
  peek: (url: string) => Image.Image | undefined,
  load: (url: string) => Effect.Effect<Image.Image, VolleyError>
): Effect.Effect<Slot, never, Scope.Scope> =>
  Effect.gen(function* () {
    const state = yield* SubscriptionRef.make<SlotState>({ _tag: "Placeholder", url: undefined })
    const loading = yield* FiberHandle.make<void, never>()
    const oneAtATime = (yield* Fx.makeSemaphore(1)).withPermits(1)
    const show = (next: SlotState) => SubscriptionRef.set(state, next)

    const change = (url: string | undefined) =>
      Effect.gen(function* () {
        const present = yield* SubscriptionRef.get(state)
        if (present.url === url && present._tag !== "Failed") return
        yield* FiberHandle.clear(loading)
        if (url === undefined) return yield* show({ _tag: "Placeholder", url })
        const image = peek(url)
        // Without a placeholder in between, which would flicker.
        if (image !== undefined) return yield* show({ _tag: "Loaded", url, image })
        yield* show({ _tag: "Placeholder", url })
        const outcome = Effect.matchEffect(load(url), {
          onSuccess: (image) => show({ _tag: "Loaded", url, image }),
          onFailure: (error) => show({ _tag: "Failed", url, error })
        })
        yield* FiberHandle.run(loading, Effect.interruptible(outcome))
      })

    return {
      set: (url) => oneAtATime(Effect.uninterruptible(change(url === undefined ? undefined : String(url)))),
      current: SubscriptionRef.get(state),
      changes: Fx.changesOf(state)
    }
  })
