import { knownNames } from "./unknownOptions.js"
import type { Options } from "./types.js"

export const requestOptions = knownNames<Options>("a request", {
  method: 1,
  headers: 1,
  urlParams: 1,
  body: 1,
  json: 1,
  onUploadProgress: 1,
  priority: 1,
  tag: 1,
  cache: 1,
  cacheKey: 1,
  freshness: 1,
  staleIfError: 1,
  merge: 1,
  retry: 1,
  isRefusal: 1,
  timeout: 1,
  idempotent: 1,
  redirect: 1,
  maxBodyBytes: 1
})
