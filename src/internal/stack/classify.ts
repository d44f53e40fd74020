import * as Predicate from "effect/Predicate"
import { nodeHttp } from "../host/http.js"
import { tooManyCodings } from "./decode.js"
import { overLimit, TransportError } from "./exchange.js"

const stringAt = (value: unknown, name: string): string =>
  Predicate.hasProperty(value, name) && typeof value[name] === "string" ? value[name] : ""

/** The error that names the cause. Wrappers around it tend to quote the whole URL, query values and all. */
const rootOf = (error: unknown, depth = 0): unknown => {
  if (depth > 5 || error instanceof TransportError) return error
  if (error instanceof AggregateError && error.errors.length > 0) return rootOf(error.errors[0], depth + 1)
  const inner = stringAt(error, "code") === "" && Predicate.hasProperty(error, "cause") ? error.cause : undefined
  return inner === undefined ? error : rootOf(inner, depth + 1)
}

const CERTIFICATE = /CERT|SELF_SIGNED|UNABLE_TO_(GET|VERIFY)/

/** Only a handshake fails with these. A wrong version number is not among them, since any record may be garbled. */
const HANDSHAKE = /^(ERR_TLS|UND_ERR_PRX|ERR_SSL_.*(HANDSHAKE|PROTOCOL|CIPHER|UNRECOGNIZED_NAME|UNKNOWN_CA))/

/** RFC 8446 §4.4.2.4: the server turns a client's certificate down only after that client has begun to send. */
const TURNED_AWAY = /^ERR_SSL_.*ALERT_(.*CERTIFICATE|UNKNOWN_CA|HANDSHAKE_FAILURE)/

/** For a stack that does not say whether it had a connection. */
const showsNoConnection = (cause: unknown, code: string): boolean =>
  ["connect", "getaddrinfo"].includes(stringAt(cause, "syscall")) ||
  CERTIFICATE.test(code) ||
  HANDSHAKE.test(code) ||
  stringAt(cause, "message").includes("before secure TLS connection was established")

/**
 * Sorts an error of Node, undici or fetch. `connected` is whether the request got as far as a socket, where the stack
 * knows; otherwise the error has to tell.
 */
export const classify = (
  error: unknown,
  { connected, maxHeaderBytes = nodeHttp().maxHeaderSize }: { connected?: boolean; maxHeaderBytes?: number } = {}
): TransportError => {
  const cause = rootOf(error)
  if (cause instanceof TransportError) return cause
  const code = stringAt(cause, "code")
  const text = stringAt(cause, "message").trim() || String(cause)
  const detail = text.includes(code) ? text : `${code}: ${text}`
  const fail = (kind: TransportError["kind"], message: string) => new TransportError({ kind, message, cause })

  if (code === "UND_ERR_HEADERS_OVERFLOW" || code === "HPE_HEADER_OVERFLOW") {
    return overLimit("the response headers are larger than", "maxHeaderBytes", maxHeaderBytes)
  }
  // Fetch has the same limit, and gives it no code.
  if (text.startsWith("too many content-encodings")) return tooManyCodings()
  if (code === "UND_ERR_INVALID_ARG" || code === "UND_ERR_NOT_SUPPORTED") {
    return fail("Invalid", `the request cannot be sent (${detail})`)
  }
  if (/^UND_ERR_\w+_TIMEOUT$/.test(code))
    return fail("Timeout", `timed out (${detail}); check the host and the network`)
  if (code.startsWith("ERR_PROXY_TUNNEL")) return fail("NoConnection", text)

  const wasConnected = connected ?? !showsNoConnection(cause, code)
  if (wasConnected && !TURNED_AWAY.test(code)) {
    return fail("Broken", `the exchange broke (${detail}); the request may have arrived`)
  }
  return CERTIFICATE.test(code)
    ? fail("NoConnection", `TLS failed (${detail}); check the certificates, and name a private CA in the tls option`)
    : fail("NoConnection", `could not connect (${detail}); check the host, the network and any proxy`)
}
