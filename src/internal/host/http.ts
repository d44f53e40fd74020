/** Importing `node:http` runs all its getters, one of which loads Node's own fetch. That is a tenth of the start-up. */
export const nodeHttp = () => process.getBuiltinModule("node:http")
