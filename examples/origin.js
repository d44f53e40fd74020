import { once } from "node:events"
import { createServer } from "node:http"

/** Starts a server on loopback for an example to talk to, and gives its URL. It does not keep the process alive. */
export const startOrigin = async (handler) => {
  const server = createServer(handler).listen(0, "127.0.0.1").unref()
  server.on("connection", (socket) => socket.unref())
  await once(server, "listening")
  return `http://127.0.0.1:${server.address().port}`
}
