/** The two kinds of stage. Each wraps the rest of the way, and knows it only as `next`. */
import type * as Effect from "effect/Effect"
import type { VolleyError } from "../../VolleyError.js"
import type { Answer } from "../description/answer.js"
import type { Caller } from "../caller/caller.js"
import type { Attempt, Exchange } from "../flight/attempt.js"
import type { Hop } from "../request/hop.js"
import type { TransportError } from "../stack/exchange.js"
import type * as Network from "../stack/network.js"

/** Runs on the caller's fiber. It waits only through `wait` or `unlessAborted`, and may throw an `Invalid`. */
export type Send = (hop: Hop, caller: Caller) => Effect.Effect<Answer, VolleyError>

export type Stage = (next: Send) => Send

/** Runs on a network dispatcher's fiber, for each attempt. It cleans up through `attempt.controls.defer`. */
export type ExchangeStage = (next: Exchange) => Exchange

/** The Network's one function, with the attempt that it is run for. */
export type Perform = (outgoing: Network.Attempt, attempt: Attempt) => Effect.Effect<Network.Reply, TransportError>
