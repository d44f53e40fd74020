// What `npm start` runs: a tour, or with arguments a fetch of those URLs.
await import(process.argv.length > 2 ? "./fetch-urls.js" : "./timeline.js")
