/** A script's whole life: it starts, makes its calls from 32 callers, and ends. */
import { check } from "../support/payload.js"

const { count, directory, isOurs, url } = JSON.parse(process.argv[2])
const client = isOurs ? (await import("effect-volley")).Client.make({ cache: { directory } }) : globalThis

let started = 0
const caller = async () => {
  while (started < count) {
    const response = await client.fetch(`${url}?n=${started++}`)
    check(await response.json())
  }
}
await Promise.all(Array.from({ length: 32 }, caller))
console.log("{}")
