import * as HttpBody4 from "effect/http/HttpBody"

export * from "effect/http"
export const HttpBody = { ...HttpBody4, unsafeJson: HttpBody4.jsonUnsafe }
