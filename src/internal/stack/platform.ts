import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { constTrue, identity } from "effect/Function"
import * as Option from "effect/Option"
import * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import { Readable } from "node:stream"
import {
  Cookies,
  FetchHttpClient,
  HttpBody,
  HttpClient,
  HttpClientRequest,
  type HttpMethod,
  isUntracedWhen,
  type Response
} from "../effect/client.js"
import * as Fx from "../effect/index.js"
import { codingsOf } from "../http/codings.js"
import { hasContent, noBytes, without } from "../http/message.js"
import { targetOf } from "../http/url.js"
import { makeFork } from "../concurrency/fork.js"
import { classify } from "./classify.js"
import { ignoreErrors, type Incoming, type Outgoing, type TransportError } from "./exchange.js"

const toRequest = ({ body, headers, method, url }: Outgoing) => {
  // The platform's type lists seven methods, but its clients pass any token on.
  const request = HttpClientRequest.make(method as HttpMethod)(targetOf(url), { headers })
  if (body === undefined) return request
  const contentType = headers["content-type"] ?? ""
  return HttpClientRequest.setBody(
    request,
    body instanceof Uint8Array
      ? HttpBody.uint8Array(body, contentType)
      : HttpBody.stream(
          Stream.fromAsyncIterable(body, identity),
          contentType,
          Number(headers["content-length"]) || undefined
        )
  )
}

const headersOf = (response: Response, viaFetch: boolean): Incoming["headers"] => {
  const { headers } = response
  // Fetch undoes the content codings that it knows, yet leaves the headers that describe them.
  const decoded = viaFetch && codingsOf(headers)?.length
  return {
    ...without(headers, (name) => Boolean(decoded) && (name === "content-encoding" || name === "content-length")),
    // The platform's headers join or drop repeated Set-Cookie lines; its cookies keep them apart.
    "set-cookie": headers["set-cookie"] && Cookies.toSetCookieHeaders(response.cookies)
  }
}

export const sendWithClient = Effect.gen(function* () {
  const client = HttpClient.withScope(yield* HttpClient.HttpClient)
  const fetchOptions = Option.getOrUndefined(yield* Effect.serviceOption(FetchHttpClient.RequestInit))
  const fork = yield* makeFork

  const bodyOf = (response: Response, scope: Fx.Closeable): Readable => {
    const chunks = Stream.toReadableStream(Stream.mapError(response.stream, (error) => classify(error)))
    // Node's own type of a web stream differs from the global one only on paper.
    const body = Readable.fromWeb(chunks as Parameters<typeof Readable.fromWeb>[0])
    return ignoreErrors(body).once("close", () => fork(Scope.close(scope, Exit.void)))
  }

  return (outgoing: Outgoing): Effect.Effect<Incoming, TransportError> =>
    Effect.flatMap(Scope.make(), (scope) => {
      let viaFetch = false
      const init = {
        ...fetchOptions,
        // Only the fetch client reads this, which is how it gives itself away.
        get redirect() {
          viaFetch = true
          return "manual" as const
        }
      }
      // The queue makes the span, and the client's own would show query values.
      return Fx.locally(client.execute(toRequest(outgoing)), isUntracedWhen, constTrue).pipe(
        Effect.provideService(FetchHttpClient.RequestInit, init),
        Fx.inScope(scope),
        Effect.mapError((error) => classify(error)),
        Effect.flatMap((response): Effect.Effect<Incoming> => {
          const head = { status: response.status, headers: headersOf(response, viaFetch) }
          return hasContent(outgoing.method, response.status)
            ? Effect.succeed({ ...head, body: bodyOf(response, scope) })
            : Effect.as(Effect.ignore(response.arrayBuffer), { ...head, body: noBytes })
        }),
        Effect.onError(() => Scope.close(scope, Exit.void))
      )
    })
})
