import { Effect } from "effect"
import { RequestQueue } from "effect-volley"

export const range = (count) => Array.from({ length: count }, (_, index) => index)

export const echoPath = ({ url }) => ({ body: new URL(url).pathname })

export const batchOn = (queue, items, options) =>
  Effect.provideService(RequestQueue.batch(items, options), RequestQueue.RequestQueue, queue)

export const seededRandom = (seed) => (below) => {
  seed = (seed * 48271) % 2147483647
  return seed % below
}
