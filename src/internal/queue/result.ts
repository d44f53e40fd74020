import type * as Cause from "effect/Cause"
import type { Message } from "../http/message.js"
import type { Serve } from "../http/reuse.js"
import type { TransportError } from "../stack/exchange.js"
import type { Relay } from "./relay.js"

/** How an attempt ended. */
export type Result =
  | {
      readonly _tag: "Response"
      readonly message: Message
      readonly source: "network" | "revalidated"
      /** Brings the body, if that is still arriving. */
      readonly relay: Relay | undefined
      readonly shareable: boolean
      /** A content coding was undone. */
      readonly decoded: boolean
    }
  | { readonly _tag: "Failure"; readonly cause: Cause.Cause<TransportError> }
  /** Another process fetched it while this one waited for the lease. */
  | Serve

export const hasSucceeded = (result: Result | undefined): boolean =>
  result?._tag === "Serve" || (result?._tag === "Response" && result.message.status < 400)
