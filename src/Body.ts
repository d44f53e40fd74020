/** Request bodies that the platform's `HttpBody` lacks. */
import * as Effect from "effect/Effect"
import { checked, invalid, Invalid, params as pairsOf } from "./internal/description/check.js"
import type { ParamsInput } from "./internal/description/inputTypes.js"
import { type HttpBody, textBody } from "./internal/effect/index.js"
import type { InvalidRequestError } from "./VolleyError.js"

// The URL standard's application/x-www-form-urlencoded percent-encode set, beyond control and non-ASCII characters.
const ESCAPED = " !\"#$%&'()+,/:;<=>?@[\\]^`{|}~"

const libraries = Effect.promise(() =>
  Promise.all([import("@exodus/bytes/encoding.js"), import("@exodus/bytes/whatwg.js")])
)

/**
 * Form parameters in a charset of the server's choosing, such as GBK or Shift_JIS; UTF-8 by default. A character that
 * the charset lacks is an error, where a browser would send an HTML escape in its place.
 */
export const form = (
  params: ParamsInput,
  { charset = "utf-8" }: { readonly charset?: string | undefined } = {}
): Effect.Effect<HttpBody.HttpBody, InvalidRequestError> =>
  Effect.flatMap(libraries, ([{ normalizeEncoding }, { percentEncodeAfterEncoding }]) =>
    checked(() => {
      const encoding = normalizeEncoding(charset)
      if (encoding === null || encoding === "replacement" || encoding.startsWith("utf-16")) {
        throw invalid("charset", 'one that forms can use, such as "utf-8" or "gbk"', charset)
      }
      const escapes = (text: string, pattern: RegExp) => text.match(pattern)?.length ?? 0
      const encode = (text: string, name: string) => {
        const encoded = percentEncodeAfterEncoding(encoding, text, ESCAPED, true)
        if (escapes(encoded, /%26%23/g) === escapes(text, /&#/g)) return encoded
        throw new Invalid(`the form parameter "${name}" has a character that the charset ${charset} lacks`)
      }
      const pairs = pairsOf("the form", params).map(([name, value]) => `${encode(name, name)}=${encode(value, name)}`)
      return textBody(pairs.join("&"), `application/x-www-form-urlencoded; charset=${charset.trim()}`)
    })
  )
