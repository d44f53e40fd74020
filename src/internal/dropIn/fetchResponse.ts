/** Turns an answer or an error into what fetch gives. */
import * as Predicate from "effect/Predicate"
import { hash } from "node:crypto"
import { isVolleyError } from "../../VolleyError.js"
import { type Answer, type BodyReader, headersOf, readAll } from "../description/answer.js"
import { hasContent } from "../http/message.js"
import { makeResponse } from "./webResponse.js"

/** What retry code reads from the cause of a failed fetch. */
const SYSTEM_FACTS = ["code", "errno", "syscall", "address", "port", "hostname"]

/** What fetch rejects with: the signal's reason as it is, and a TypeError for all that goes wrong on the way. */
export const asFetchError = (error: unknown, message = "fetch failed"): unknown => {
  if (!isVolleyError(error)) return error
  for (const name of SYSTEM_FACTS) {
    if (Predicate.hasProperty(error.cause, name)) Reflect.set(error, name, Reflect.get(error.cause, name))
  }
  return new TypeError(message, { cause: error })
}

// A script that looks only at the status never ends the body.
const abandoned = new FinalizationRegistry<() => void>((release) => release())

const releaser = (reader: BodyReader, onEnd: () => void) => () => {
  reader.cancel()
  onEnd()
}

const toWebStream = (reader: BodyReader, onEnd: () => void): ReadableStream<Uint8Array> =>
  new ReadableStream({
    type: "bytes",
    pull: async (controller) => {
      const chunk = await reader.read().catch((error: unknown) => {
        onEnd()
        throw asFetchError(error, "terminated")
      })
      // A byte stream takes the buffer away from whoever else has a view of it.
      if (chunk !== undefined) return controller.enqueue(new Uint8Array(chunk))
      onEnd()
      controller.close()
      controller.byobRequest?.respond(0)
    },
    cancel: releaser(reader, onEnd)
  })

/** Subresource Integrity §3.3: only the strongest algorithm counts, and any of its digests may match. */
const checkIntegrity = (body: Uint8Array, integrity: string): void => {
  const digests = integrity.split(/\s+/).map((it) => /^(sha(?:256|384|512))-([^?]*)/i.exec(it) ?? [])
  const strongest = ["sha512", "sha384", "sha256"].find((name) => digests.some((it) => it[1]?.toLowerCase() === name))
  if (strongest === undefined) return
  const actual = hash(strongest, body, "buffer")
  if (digests.some((it) => it[1]?.toLowerCase() === strongest && actual.equals(Buffer.from(it[2] ?? "", "base64"))))
    return
  throw new TypeError("fetch failed", { cause: new Error("integrity mismatch") })
}

const addHeaders = ({ headers }: Response, answer: Answer): void => {
  for (const [name, value] of Object.entries(headersOf(answer))) {
    if (name !== "set-cookie") headers.append(name, value)
  }
  for (const line of answer.message.setCookies) headers.append("set-cookie", line)
}

/** `onEnd` is called when the body no longer needs the network. */
export const toFetchResponse = async (
  answer: Answer,
  { integrity, method }: { readonly integrity: string; readonly method: string },
  onEnd: () => void
): Promise<Response> => {
  const { message, stream } = answer
  let body: Uint8Array | ReadableStream<Uint8Array> = message.body
  if (stream !== undefined && integrity === "") {
    body = toWebStream(stream, onEnd)
    abandoned.register(body, releaser(stream, onEnd))
  } else {
    if (stream !== undefined) body = await readAll(stream)
    if (integrity !== "") checkIntegrity(body, integrity)
    onEnd()
  }
  const { status, statusText } = message
  const facts = { url: answer.url, redirected: answer.redirects > 0, status }
  const response = makeResponse(hasContent(method, status) ? body : null, statusText, facts)
  addHeaders(response, answer)
  return response
}
