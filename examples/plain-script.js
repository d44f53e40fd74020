// Caching and merging with no Effect in sight.
import { Client } from "effect-volley"
import { startOrigin } from "./origin.js"

let hits = 0
const origin = await startOrigin((_, response) => {
  response.setHeader("cache-control", "max-age=60").end(JSON.stringify({ hit: ++hits }))
})

const { fetch } = Client.make({ cache: "memory", proxy: false })
const read = async () => (await fetch(origin)).json()

const answers = [...(await Promise.all([read(), read(), read()])), await read()]
console.log(`${answers.length} answers from ${hits} request`)
