/** All that differs between Effect 3 and 4. The package for Effect 4 is built with the other folder named here. */
export * from "./v3/on-effect-4-install-effect-volley-4.js"
