/** The forms in which headers and parameters may be given. */
import type * as Redacted from "effect/Redacted"
import type { Headers, UrlParams } from "../effect/index.js"

type HeaderValue = string | Redacted.Redacted

/** Headers as a record or as pairs. A `Redacted` value is sent as the text that it holds, and is treated as a credential. */
export type HeadersInput =
  | Headers.Input
  | Readonly<Record<string, HeaderValue | ReadonlyArray<HeaderValue> | undefined>>
  | Iterable<readonly [string, HeaderValue]>

type ParamText = string | number | bigint | boolean | Date | URL | null | undefined
type ParamItem = ParamText | Redacted.Redacted<ParamText>
type ParamValue = ParamItem | ReadonlyArray<ParamItem> | ReadonlySet<ParamItem> | ParamRecord

interface ParamRecord {
  readonly [name: string]: ParamValue
}

/** Parameters as a record or as pairs. A list or Set repeats its name, and a nested record gives `name[key]`. */
export type ParamsInput = UrlParams.Input | ParamRecord | Iterable<readonly [string, ParamValue]>
