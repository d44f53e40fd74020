// Adapter for an outside HTTP cache test suite, which takes any `fetch`.
import { Client } from "effect-volley"

export default Client.make({ cache: "memory", proxy: false }).fetch
