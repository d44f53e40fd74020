import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Stream from "effect/Stream"
import { type Answer, type BodyReader, headersOf, readAll } from "../description/answer.js"
import {
  Cookies,
  failedToRead,
  type Json,
  type Response as Platform,
  ResponseBase,
  type ResponseError,
  UrlParams
} from "../effect/client.js"
import * as Fx from "../effect/index.js"
import type { Headers } from "../effect/index.js"

/** An answer as the platform's response. Its members behave as those of the platform's undici client do. */
export class ClientResponse extends ResponseBase implements Platform {
  readonly url: string
  readonly remoteAddress = Option.none<string>()
  readonly status: number
  readonly headers: Headers.Headers
  readonly #answer: Answer
  #whole: Promise<Uint8Array> | undefined

  constructor(
    readonly request: Fx.HttpClientRequest,
    answer: Answer
  ) {
    super()
    this.#answer = answer
    this.url = answer.url
    this.status = answer.message.status
    this.headers = Fx.headersOf(headersOf(answer))
  }

  get cookies(): Cookies.Cookies {
    return Cookies.fromSetCookie(this.#answer.message.setCookies)
  }

  get stream(): Stream.Stream<Uint8Array, ResponseError> {
    return Stream.suspend(() => {
      const { stream } = this.#answer
      if (stream !== undefined && this.#whole === undefined) return this.#chunks(stream)
      const whole = this.#read((bytes) => new Uint8Array(bytes))
      return Stream.filter(Stream.fromEffect(whole), (bytes) => bytes.length > 0)
    })
  }

  get text(): Effect.Effect<string, ResponseError> {
    return this.#read(decode)
  }

  get json(): Effect.Effect<Json, ResponseError> {
    return this.#read((bytes) => (bytes.length === 0 ? null : JSON.parse(decode(bytes))) as Json)
  }

  get urlParamsBody(): Effect.Effect<UrlParams.UrlParams, ResponseError> {
    return this.#read((bytes) => UrlParams.fromInput(new URLSearchParams(decode(bytes))))
  }

  get arrayBuffer(): Effect.Effect<ArrayBuffer, ResponseError> {
    return this.#read((bytes) => new Uint8Array(bytes).buffer)
  }

  get formData(): Effect.Effect<FormData, ResponseError> {
    const headers = { "content-type": this.headers["content-type"] ?? "" }
    return Effect.flatMap(this.arrayBuffer, (bytes) => this.#attempt(() => new Response(bytes, { headers }).formData()))
  }

  toJSON(): unknown {
    return { _id: "@effect/platform/HttpClientResponse", status: this.status, source: this.#answer.source }
  }

  #chunks(reader: BodyReader): Stream.Stream<Uint8Array, ResponseError> {
    return Fx.streamOf(this.#attempt(() => reader.read())).pipe(
      Stream.ensuring(Effect.sync(() => reader.cancel(new Error("the body has already been read"))))
    )
  }

  #read<A>(convert: (bytes: Uint8Array) => A): Effect.Effect<A, ResponseError> {
    const { message, stream } = this.#answer
    if (stream === undefined)
      return Effect.try({ try: () => convert(message.body), catch: (cause) => this.#error(cause) })
    return this.#attempt(async () => {
      this.#whole ??= readAll(stream)
      return convert(await this.#whole)
    })
  }

  #attempt<A>(operation: () => Promise<A>): Effect.Effect<A, ResponseError> {
    return Effect.tryPromise({ try: operation, catch: (cause) => this.#error(cause) })
  }

  #error(cause: unknown): ResponseError {
    return failedToRead(this, cause)
  }
}

const utf8 = new TextDecoder()
const decode = (bytes: Uint8Array): string => utf8.decode(bytes)
