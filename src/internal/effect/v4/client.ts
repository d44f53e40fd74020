import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type { Fiber } from "effect/Fiber"
import * as HttpClient from "effect/http/HttpClient"
import { DecodeError, HttpClientError, TransportError } from "effect/http/HttpClientError"
import type * as HttpClientRequest from "effect/http/HttpClientRequest"
import * as HttpClientResponse from "effect/http/HttpClientResponse"
import * as HttpIncomingMessage from "effect/http/HttpIncomingMessage"
import * as Inspectable from "effect/Inspectable"
import * as Pipeable from "effect/Pipeable"

export * as Cookies from "effect/http/Cookies"
export * as FetchHttpClient from "effect/http/FetchHttpClient"
export * as HttpBody from "effect/http/HttpBody"
export * as HttpClientRequest from "effect/http/HttpClientRequest"
export type { HttpMethod } from "effect/http/HttpMethod"
export * as UrlParams from "effect/http/UrlParams"
export type { Json } from "effect/Schema"
export { HttpClient, type HttpClientError as ClientError, type HttpClientError as ResponseError }

type Request = HttpClientRequest.HttpClientRequest
export type Response = HttpClientResponse.HttpClientResponse

export const isUntracedWhen = HttpClient.TracerDisabledWhen
export const propagatesSpan = HttpClient.TracerPropagationEnabled
export const spanNameOf = (fiber: Fiber<unknown, unknown>, request: Request): string | undefined =>
  Context.getOrUndefined(fiber.context, HttpClient.SpanNameGenerator)?.(request, { template: undefined })

export const failedToSend = (request: Request, description: string, cause: unknown): HttpClientError =>
  new HttpClientError({ reason: new TransportError({ request, description, cause }) })
export const failedToRead = (response: Response, cause: unknown): HttpClientError =>
  new HttpClientError({ reason: new DecodeError({ request: response.request, response, cause }) })

export abstract class ResponseBase extends Inspectable.Class {
  readonly [HttpIncomingMessage.TypeId] = HttpIncomingMessage.TypeId
  readonly [HttpClientResponse.TypeId] = HttpClientResponse.TypeId
  abstract readonly request: Request

  get upgrade(): Response["upgrade"] {
    return Effect.fail(failedToSend(this.request, "the queue does not upgrade connections", undefined))
  }

  // Each of its overloads takes functions, and passes this through them.
  readonly pipe = ((...steps: Array<(value: unknown) => unknown>) =>
    steps.reduce<unknown>((value, step) => step(value), this)) as Pipeable.Pipeable["pipe"]
}
