/** A program may make a client's `fetch` the global one, which must then not call itself. */
const original = globalThis.fetch

export const ownFetches = new WeakSet<object>()

export const hostFetch = (): typeof fetch => (ownFetches.has(globalThis.fetch) ? original : globalThis.fetch)
