import * as FiberRef from "effect/FiberRef"
import type * as Request from "../../Request.js"

/** The request options that the platform's own request has no place for. */
export type Regional = Omit<Request.Options, "method" | "headers" | "urlParams" | "body">

export const regional = FiberRef.unsafeMake<Regional>({})
