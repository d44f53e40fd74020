/**
 * The item of a batch that a request is made for.
 *
 * It travels in the context of the code that makes the request, so it reaches any queue, through any way in.
 */
import type * as Effect from "effect/Effect"
import { AsyncLocalStorage } from "node:async_hooks"
import type * as Request from "../../Request.js"
import * as Fx from "../effect/index.js"
import type { Fate } from "./resend.js"

/** One request of an item, from when the queue admits it until it ends. */
export interface ItemRequest {
  readonly request: Request.Any
  readonly cancel: (reason: string) => void
  /** How much longer a rate limit or an outage keeps it waiting, if one does. */
  readonly heldForMillis: () => number | undefined
}

/** What the queue tells an item, or the step of it that is running. */
export interface Item {
  /** Gives what to call when the request has ended. */
  readonly admit: (request: ItemRequest) => () => void
  /** Called whenever one of its requests leaves, or begins to wait for the origin. */
  readonly onChange: (change: "sent" | "held") => void
  /** A write leaves only when this has succeeded. It fails with a reason. `listen` takes what must be told its fate. */
  readonly beforeWrite: (listen: (listener: (fate: Fate) => void) => void) => Effect.Effect<void, string>
  /** Its requests ask whether a write was carried out, which a stored response cannot tell. */
  readonly bypassesCache?: boolean
  /** A fiber that is older than this one was not started by the item, though it may have been woken by it. */
  readonly sinceFiberId: number
}

/** Effect code finds its item on its fiber. Null says that it has none, whatever `itemStorage` holds. */
export const itemLocal = Fx.makeLocal<Item | null | undefined>("item", undefined)

/** Code that uses promises finds it here. */
export const itemStorage = new AsyncLocalStorage<Item | undefined>()

/** Calls plain code for an item, or for none. It costs nothing where that is so already. */
export const withItem = <A>(item: Item | undefined, code: () => A): A =>
  itemStorage.getStore() === item ? code() : itemStorage.run(item, code)

export const itemOf = (fiber: Fx.Fiber<unknown, unknown>): Item | undefined => {
  const local = Fx.localOf(fiber, itemLocal)
  if (local !== undefined) return local ?? undefined
  const stored = itemStorage.getStore()
  return stored !== undefined && Fx.idOf(fiber) > stored.sinceFiberId ? stored : undefined
}
