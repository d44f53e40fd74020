/** A program may make a client's `fetch` the global one, which must then not call itself. */
const original = globalThis.fetch

export const standIns = new WeakSet<object>()

export const hostFetch = (): typeof fetch => (standIns.has(globalThis.fetch) ? original : globalThis.fetch)
