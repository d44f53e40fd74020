import "../host/bundled.js"

// Bun replaces the bare name with a stub.
export { Client, Dispatcher, errors, Response } from "undici/index.js"
