import { spawnSync } from "node:child_process"
import { once } from "node:events"
import { chmodSync, readFileSync, writeFileSync } from "node:fs"
import { createServer } from "node:http"
import { join } from "node:path"
import { gzipSync } from "node:zlib"
import { body, controls, largeBody, TOKEN } from "./payload.js"
import { freePort, pathOf, startServer, temporaryFolder, trustedCertificate } from "./system.js"

const nginx = ["nginx", "/usr/sbin/nginx"].find((command) => spawnSync(command, ["-v"]).status === 0)

/** Serves the payload from a folder, which it gives, under the `http` block that `configure` makes for it. */
const runNginx = async (configure, probe) => {
  if (nginx === undefined) throw new Error("this suite needs nginx")
  const folder = temporaryFolder()
  // Under root, nginx's worker runs as another user.
  chmodSync(folder, 0o755)
  for (const path in controls) writeFileSync(join(folder, path), body)
  const configuration = `
    daemon off; worker_processes 1; pid ${folder}/pid; error_log stderr emerg;
    events { worker_connections 1024; }
    http {
      ${["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map((it) => `${it}_temp_path ${folder}/${it};`).join(" ")}
      access_log off; keepalive_requests 10000000; open_file_cache max=10; default_type application/json;
      root ${folder}; log_format mark "";
      ${configure(folder)}
    }`
  writeFileSync(join(folder, "nginx.conf"), configuration)
  await startServer(nginx, ["-e", "stderr", "-c", join(folder, "nginx.conf")], probe)
  return folder
}

/** An origin in this process, which does not keep it alive. Gives its URL. */
export const listen = async (handler) => {
  const server = createServer(handler).listen(0, "127.0.0.1").unref()
  await once(server, "listening")
  return `http://127.0.0.1:${server.address().port}/`
}

export const BURST = 20

/** nginx with `limit_req`. */
export const startLimited = async (rate, retryAfter) => {
  const port = await freePort()
  const configure = (folder) => `
    limit_req_zone $server_port zone=all:1m rate=${rate}r/s; limit_req_status 429;
    map $status $refused { 429 1; default 0; }
    map $status $wait { 429 "${retryAfter ?? ""}"; }
    server {
      listen 127.0.0.1:${port};
      access_log ${folder}/refused mark if=$refused;
      location = /never { limit_req zone=all burst=${BURST} nodelay; add_header Retry-After $wait always; }
    }`
  const folder = await runNginx(configure, async () => (await fetch(`http://127.0.0.1:${port}/fresh`)).text())
  return { url: `http://127.0.0.1:${port}/never`, refused: () => readFileSync(join(folder, "refused")).length }
}

/** nginx over HTTP/2 in front of another origin. It ends each connection after `requestsEach`. */
export const startRotating = async (upstreamUrl, requestsEach) => {
  const [port, securePort] = [await freePort(), await freePort()]
  const { cert, key } = await trustedCertificate()
  const configure = () => `
    upstream behind { server ${new URL(upstreamUrl).host}; keepalive 64; }
    server { listen 127.0.0.1:${port}; }
    server {
      listen 127.0.0.1:${securePort} ssl http2; ssl_certificate ${cert}; ssl_certificate_key ${key};
      keepalive_requests ${requestsEach};
      location / { proxy_pass http://behind; proxy_http_version 1.1; proxy_set_header Connection ""; }
    }`
  await runNginx(configure, async () => (await fetch(`http://127.0.0.1:${port}/fresh`)).text())
  return `https://127.0.0.1:${securePort}`
}

const startNginx = async (port, securePort, ask) => {
  const keys = temporaryFolder()
  chmodSync(keys, 0o755)
  writeFileSync(join(keys, "large"), gzipSync(largeBody))
  const { cert, key } = await trustedCertificate()
  const configure = (folder) => `
    map "$status $request_uri" $resent { "~^200 /check" 1; default 0; }
    map $status $unless_304 { 200 "${controls["/check"]}"; }
    server {
      listen 127.0.0.1:${securePort} ssl http2; ssl_certificate ${cert}; ssl_certificate_key ${key}; root ${keys};
      if ($http_authorization != "${TOKEN.authorization}") { return 401; }
      add_header Content-Encoding gzip; add_header Cache-Control no-store;
    }
    server {
      listen 127.0.0.1:${port};
      access_log ${folder}/resent mark if=$resent;
      location = /check-bare { alias ${folder}/check; add_header Cache-Control $unless_304; }
      location = /write { return 201 '${body}'; }
      location = /count { stub_status; }
      ${Object.entries(controls)
        .map(([path, control]) => `location = ${path} { add_header Cache-Control "${control}"; }`)
        .join("\n")}
    }`
  const folder = await runNginx(configure, ask)
  let asked = 0
  return async () => ({
    hits: Number(/\d+ \d+ (\d+)/.exec(await ask())[1]) - ++asked,
    resent: readFileSync(join(folder, "resent")).length
  })
}

/** nginx, or else a Node server. `count` gives its hits, and how often /check was answered with a body. */
export const startOrigin = async () => {
  const port = await freePort()
  const url = `http://127.0.0.1:${port}`
  const ask = async () => (await fetch(`${url}/count`)).text()
  if (nginx !== undefined) {
    const securePort = await freePort()
    return {
      url,
      secureUrl: `https://127.0.0.1:${securePort}`,
      name: "nginx",
      count: await startNginx(port, securePort, ask)
    }
  }
  await startServer(process.execPath, [pathOf("support/nodeOrigin.js"), String(port)], ask)
  return { url, name: "Node (nginx is not installed)", count: async () => JSON.parse(await ask()) }
}
