// Logs in, pages through an API, and does it again after the origin has gone.
import { Client, Request } from "effect-volley"
import { mkdtempSync, rmSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { CookieJar } from "tough-cookie"
import { startOrigin } from "./origin.js"

let isOnline = true
const baseUrl = await startOrigin(({ headers, socket, url }, response) => {
  if (!isOnline) return socket.destroy()
  if (url === "/login") return response.writeHead(204, { "set-cookie": "session=7" }).end()
  if (headers.cookie !== "session=7") return response.writeHead(401).end()
  const page = Number(url.split("page=")[1] ?? 1)
  response.writeHead(200, page < 3 ? { link: `</notes?page=${page + 1}>; rel="next"` } : {})
  response.end(JSON.stringify([`note ${page}`]))
})

const cookies = new CookieJar()
const directory = mkdtempSync(join(tmpdir(), "volley-example-"))

for (isOnline of [true, false]) {
  const client = Client.make({ baseUrl, cookies, cache: { directory }, staleIfError: "7 days", proxy: false })
  if (!(await cookies.getCookieString(baseUrl))) {
    await client.execute(Request.text("/login", { method: "POST", json: { user: "ada" } }))
  }
  for await (const { source, value } of client.pages(Request.json("/notes"))) console.log(`${value} (${source})`)
  await client.close()
}
rmSync(directory, { recursive: true })
