/** Imports point one way, types too. Each layer may import from itself and from those below it. */
const layers = {
  "ways in": "^src/(index|Volley|Client)\\.ts|^src/internal/dropIn/",
  services:
    "^src/(RequestQueue|Cache|Network|HttpStack|Delivery|Image|ImageLoader|RedisCache|RedisJournal|Testing)\\.ts|^src/internal/(service|batch|journal|image|redis|testing)/",
  pipeline: "^src/internal/(pipeline|parts)\\.ts",
  stages: "^src/internal/stages/",
  flights: "^src/internal/flight/",
  dispatchers: "^src/internal/(dispatch|rateLimit)/",
  callers: "^src/internal/caller/",
  parts: "^src/internal/(request|telemetry|cache|stack|transport)/",
  descriptions:
    "^src/(Request|Parser|Response|RetryPolicy|VolleyError|Body|Authenticator)\\.ts|^src/internal/(description|parse)/",
  foundations: "^src/internal/(effect|http|concurrency|host|collections)/"
}

const downwards = Object.entries(layers)
  .map(([name, path], index, all) => ({
    name: `${name} import nothing above them`,
    from: { path },
    to: { path: all.slice(0, index).map(([, above]) => above) }
  }))
  .slice(1)

export default {
  forbidden: [
    { name: "no cycle", from: {}, to: { circular: true } },
    { name: "every file is in a layer", from: { pathNot: Object.values(layers) }, to: {} },
    { name: "every import is found", from: {}, to: { couldNotResolve: true, path: "^\\." } },
    ...downwards,
    {
      name: "a stage knows no other",
      from: { path: "^src/internal/stages/" },
      to: { path: "^src/internal/stages/", pathNot: "/(stage\\.ts$|state/)" }
    },
    {
      name: "the rate-limit rules stay pure",
      from: { path: "^src/internal/rateLimit/(blame|budget|limiter|load|patience|rate|route)\\.ts" },
      to: { pathNot: "^src/internal/(rateLimit|http)/" }
    },
    {
      name: "HTTP's rules stay pure",
      from: { path: "^src/internal/http/" },
      to: { pathNot: "^src/internal/http/", dependencyTypesNot: ["core"] }
    }
  ].map((rule) => ({ ...rule, severity: "error" })),
  options: { exclude: "^src/internal/effect/v4/", tsPreCompilationDeps: true, doNotFollow: { path: "node_modules" } }
}
