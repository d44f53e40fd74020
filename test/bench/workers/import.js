const { specifier } = JSON.parse(process.argv[2])
const startedAt = performance.now()
await import(specifier)
console.log(JSON.stringify({ millis: performance.now() - startedAt }))
