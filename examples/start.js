// What `npm start` runs: an import that meets trouble, or with arguments a fetch of those URLs.
await import(process.argv.length > 2 ? "./fetch-urls.js" : "./migration/story.js")
