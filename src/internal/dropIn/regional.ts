import type * as Request from "../../Request.js"
import * as Fx from "../effect/index.js"

/** The request options that the platform's own request has no place for. */
export type Regional = Omit<Request.Options, "method" | "headers" | "urlParams" | "body" | "json">

export const regional = Fx.makeLocal<Regional>("regional", {})
