/** The options that `Volley.withRequestOptions` gives to the HttpClient requests of an effect. */
import type * as Request from "../../Request.js"
import * as Fx from "../effect/index.js"

/** The request options that the platform's own request has no place for. */
export type Regional = Omit<Request.Options, "method" | "headers" | "urlParams" | "body" | "json">

export const requestDefaults = Fx.makeLocal<Regional>("requestDefaults", {})
