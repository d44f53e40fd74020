import { createClient } from "redis"
import { freePort, startServer, temporaryFolder } from "./system.js"

/** Starts a redis-server that ends with this process, and gives its URL and a client. */
export const startRedis = async (...moreFlags) => {
  const port = await freePort()
  const url = `redis://127.0.0.1:${port}`
  const connect = () =>
    createClient({ url, socket: { reconnectStrategy: false } })
      .on("error", () => {})
      .connect()
  const flags = ["--bind", "127.0.0.1", "--port", String(port), "--save", "", "--dir", temporaryFolder()]
  const client = await startServer("redis-server", [...flags, ...moreFlags], connect)
  return { client, url }
}
