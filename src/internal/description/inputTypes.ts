/** The forms in which headers, bodies and parameters may be given. */
import type { BigDecimal } from "effect/BigDecimal"
import type { DateTime } from "effect/DateTime"
import type { Option } from "effect/Option"
import type * as Redacted from "effect/Redacted"
import type { Headers, HttpBody, UrlParams } from "../effect/index.js"

type HeaderValue = string | Redacted.Redacted

/** Headers as a record or as pairs. A `Redacted` value is sent as the text that it holds, and is treated as a credential. */
export type HeadersInput =
  | Headers.Input
  | Readonly<Record<string, HeaderValue | ReadonlyArray<HeaderValue> | undefined>>
  | Iterable<readonly [string, HeaderValue]>

/** What `fetch` takes as a body, or one of the platform's. Only a stream cannot be sent again. */
export type BodyInput =
  | HttpBody.HttpBody
  | string
  | ArrayBuffer
  | ArrayBufferView
  | Blob
  | FormData
  | URLSearchParams
  | AsyncIterable<Uint8Array | string>

type ParamText = string | number | bigint | boolean | Date | DateTime | BigDecimal | URL | null | undefined
type ParamItem = ParamText | Redacted.Redacted<ParamText> | Option<ParamText>
type ParamValue = ParamItem | ReadonlyArray<ParamItem> | ReadonlySet<ParamItem> | ParamRecord

interface ParamRecord {
  readonly [name: string]: ParamValue
}

/** Parameters as a record or as pairs. A list or Set repeats its name, and a nested record gives `name[key]`. */
export type ParamsInput = UrlParams.Input | ParamRecord | Iterable<readonly [string, ParamValue]>
