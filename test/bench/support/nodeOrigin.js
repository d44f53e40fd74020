import { createServer } from "node:http"
import { body, controls } from "./payload.js"

const counts = { hits: 0, resent: 0 }

createServer(({ headers, url }, response) => {
  const [path] = url.split("?")
  if (path === "/count") return response.end(JSON.stringify(counts))
  const unchanged = headers["if-none-match"] === '"1"'
  counts.hits++
  if (path.startsWith("/check") && !unchanged) counts.resent++
  response.statusCode = unchanged ? 304 : 200
  if (path !== "/check-bare" || !unchanged) response.setHeader("cache-control", controls[path] ?? controls["/check"])
  response.setHeader("etag", '"1"').setHeader("content-type", "application/json")
  response.end(unchanged ? undefined : body)
}).listen(Number(process.argv[2]), "127.0.0.1")
