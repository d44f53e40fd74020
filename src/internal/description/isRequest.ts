/** Tells a request from any other value that the user's code may give a batch. */
import * as Predicate from "effect/Predicate"
import type * as Request from "../../Request.js"

export const isRequest = (value: unknown): value is Request.Any =>
  Predicate.hasProperty(value, "parser") && Predicate.hasProperty(value, "headers")
