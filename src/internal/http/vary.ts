import { hash } from "node:crypto"
import { field, type Fields, type StoredResponse, tokens } from "./message.js"

// Lists of case-insensitive tokens. Their order is kept, since servers break ties by it.
const TOKEN_LISTS = new Set(["accept-charset", "accept-encoding", "accept-language"])

/** RFC 9111 §4.1 allows only changes that are known to keep the meaning. */
const normalise = (name: string, value: string): string =>
  TOKEN_LISTS.has(name) ? value.toLowerCase().replace(/[ \t]/g, "") : value

/** `Vary: *` matches no other request. */
export const variesOnAnything = (response: Fields): boolean => tokens(response.vary).includes("*")

/** Identifies the values that a request has for the fields a response varies on. A digest, since they may be secret. */
export const variantOf = (response: Fields, request: Fields): string => {
  if (response.vary === undefined) return ""
  let values = ""
  for (const name of tokens(response.vary).sort()) {
    const value = field(request, name)
    if (value !== undefined) values += `${name}:${normalise(name, value)}\n`
  }
  return values === "" ? "" : hash("sha256", values, "base64url")
}

export const matchesVariant = (stored: StoredResponse, request: Fields): boolean =>
  stored.variant === variantOf(stored.headers, request)
