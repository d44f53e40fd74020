/** The same for the HTTP client's modules, which only some programs load. */
export * from "./v3/client.js"
