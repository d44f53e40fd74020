import { spawnSync } from "node:child_process"
import { chmodSync, readFileSync, writeFileSync } from "node:fs"
import { join } from "node:path"
import { body, controls } from "./payload.js"
import { freePort, pathOf, startServer, temporaryFolder } from "./system.js"

const configuration = (folder, port) => `
  daemon off; worker_processes 1; pid ${folder}/pid; error_log stderr emerg;
  events { worker_connections 1024; }
  http {
    ${["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map((it) => `${it}_temp_path ${folder}/${it};`).join(" ")}
    access_log off; keepalive_requests 10000000; open_file_cache max=10; default_type application/json;
    log_format mark "";
    map "$status $request_uri" $resent { "~^200 /check" 1; default 0; }
    map $status $unless_304 { 200 "${controls["/check"]}"; }
    server {
      listen 127.0.0.1:${port}; root ${folder};
      access_log ${folder}/resent mark if=$resent;
      location = /check-bare { alias ${folder}/check; add_header Cache-Control $unless_304; }
      location = /count { stub_status; }
      ${Object.entries(controls)
        .map(([path, control]) => `location = ${path} { add_header Cache-Control "${control}"; }`)
        .join("\n")}
    }
  }`

const startNginx = async (nginx, port, ask) => {
  const folder = temporaryFolder()
  // Under root, nginx's worker runs as another user.
  chmodSync(folder, 0o755)
  for (const path in controls) writeFileSync(join(folder, path), body)
  writeFileSync(join(folder, "nginx.conf"), configuration(folder, port))
  await startServer(nginx, ["-e", "stderr", "-c", join(folder, "nginx.conf")], ask)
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
  const nginx = ["nginx", "/usr/sbin/nginx"].find((command) => spawnSync(command, ["-v"]).status === 0)
  if (nginx !== undefined) return { url, name: "nginx", count: await startNginx(nginx, port, ask) }
  await startServer(process.execPath, [pathOf("support/nodeOrigin.js"), String(port)], ask)
  return { url, name: "Node (nginx is not installed)", count: async () => JSON.parse(await ask()) }
}
