/** A stack on the global fetch as it is at each call, which is where mocking libraries listen. */
import * as Effect from "effect/Effect"
import { Readable } from "node:stream"
import { codingsOf } from "../http/codings.js"
import { hasContent, noBytes } from "../http/message.js"
import { targetOf } from "../http/url.js"
import { hostFetch } from "../host/fetch.js"
import { classify } from "./classify.js"
import { ignoreErrors, type Incoming, type Outgoing, type TransportError } from "./exchange.js"

const toIncoming = (method: string, response: Response): Incoming => {
  const { body, status, statusText } = response
  const fields = Object.fromEntries(response.headers)
  const isEmpty = body === null || !hasContent(method, status)
  if (isEmpty) body?.cancel().catch(() => {})
  // Fetch undoes the content codings that it knows, yet leaves the headers that describe them.
  const framing =
    !isEmpty && codingsOf(fields)?.length ? { "content-encoding": undefined, "content-length": undefined } : {}
  const headers = { ...fields, ...framing, "set-cookie": response.headers.getSetCookie() }
  const stream = isEmpty ? noBytes : ignoreErrors(Readable.fromWeb(body))
  return { status, statusText, headers, body: stream }
}

export const sendWithFetch = ({ body, headers, method, url }: Outgoing): Effect.Effect<Incoming, TransportError> =>
  Effect.tryPromise({
    try: async (signal) => {
      const content = body === undefined || body instanceof Uint8Array ? body : Readable.toWeb(Readable.from(body))
      const init = { method, headers, body: content, duplex: "half", redirect: "manual", signal } as RequestInit
      return toIncoming(method, await hostFetch()(targetOf(url), init))
    },
    catch: (error) => classify(error)
  })
