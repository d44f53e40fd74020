import * as HttpClient from "@effect/platform/HttpClient"
import { type HttpClientError, RequestError, ResponseError } from "@effect/platform/HttpClientError"
import type * as HttpClientRequest from "@effect/platform/HttpClientRequest"
import * as HttpClientResponse from "@effect/platform/HttpClientResponse"
import * as HttpIncomingMessage from "@effect/platform/HttpIncomingMessage"
import * as Context from "effect/Context"
import type { RuntimeFiber } from "effect/Fiber"
import * as Inspectable from "effect/Inspectable"

export * as Cookies from "@effect/platform/Cookies"
export * as FetchHttpClient from "@effect/platform/FetchHttpClient"
export * as HttpBody from "@effect/platform/HttpBody"
export * as HttpClientRequest from "@effect/platform/HttpClientRequest"
export type { HttpMethod } from "@effect/platform/HttpMethod"
export * as UrlParams from "@effect/platform/UrlParams"
export { HttpClient, type HttpClientError as ClientError, type ResponseError }

type Request = HttpClientRequest.HttpClientRequest
export type Response = HttpClientResponse.HttpClientResponse
export type Json = unknown

export const isUntracedWhen = HttpClient.currentTracerDisabledWhen
export const propagatesSpan = HttpClient.currentTracerPropagation
/** Undefined unless the program has a generator of its own. */
export const spanNameOf = (fiber: RuntimeFiber<unknown, unknown>, request: Request): string | undefined => {
  const { currentContext } = fiber
  const isGiven = currentContext.unsafeMap.has(HttpClient.SpanNameGenerator.key)
  return isGiven ? Context.get(currentContext, HttpClient.SpanNameGenerator)(request) : undefined
}

export const failedToSend = (request: Request, description: string, cause: unknown): RequestError =>
  new RequestError({ request, reason: "Transport", description, cause })
export const failedToRead = (response: Response, cause: unknown): ResponseError =>
  new ResponseError({ request: response.request, response, reason: "Decode", cause })

export abstract class ResponseBase extends Inspectable.Class {
  readonly [HttpIncomingMessage.TypeId]: HttpIncomingMessage.TypeId = HttpIncomingMessage.TypeId
  readonly [HttpClientResponse.TypeId]: HttpClientResponse.TypeId = HttpClientResponse.TypeId
}
