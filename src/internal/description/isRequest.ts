/** Tells a request from any other value that the user's code may give a batch. */
import * as Predicate from "effect/Predicate"
import type * as Request from "../../Request.js"
import { isParser } from "../parse/parser.js"

export const isRequest = (value: unknown): value is Request.Any =>
  Predicate.hasProperty(value, "parser") && Predicate.hasProperty(value, "headers")

/** For results, which may be any data, with fields of any name. */
export const isSurelyRequest = (value: unknown): boolean => isRequest(value) && isParser(value.parser)
