import * as Effect from "effect/Effect"
import * as FiberHandle from "effect/FiberHandle"
import type * as Scope from "effect/Scope"
import * as SubscriptionRef from "effect/SubscriptionRef"
import type { Image } from "../../Image.js"
import type { Slot, SlotState } from "../../ImageLoader.js"
import type { VolleyError } from "../../VolleyError.js"

export const makeSlot = (
  peek: (url: string) => Image | undefined,
  load: (url: string) => Effect.Effect<Image, VolleyError>
): Effect.Effect<Slot, never, Scope.Scope> =>
  Effect.gen(function* () {
    const state = yield* SubscriptionRef.make<SlotState>({ _tag: "Placeholder", url: undefined })
    const loading = yield* FiberHandle.make<void, never>()
    const oneAtATime = (yield* Effect.makeSemaphore(1)).withPermits(1)
    const show = (next: SlotState) => SubscriptionRef.set(state, next)

    const change = (url: string | undefined) =>
      Effect.gen(function* () {
        const present = yield* state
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
      changes: state.changes
    }
  })
