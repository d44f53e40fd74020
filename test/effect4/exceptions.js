/** The tests that do not run on Effect 4, by the start of their names, and why. */
const OWN_API = "it uses parts of the platform's API that Effect 4 has redesigned; httpClient.only4.js stands in"

export const exceptions = {
  "calls an HttpApi through its derived client": OWN_API,
  "gets any status as a response, and retries only by retryTransient": OWN_API,
  "follows redirects and keeps cookies only when asked": OWN_API,
  "sends and reads every kind of body": OWN_API,
  "the platform takes": "on Effect 4 the package uses Effect's own Headers and HttpBody",
  "do not see a FiberRef that": "Effect 4 has no FiberRef that an effect can set",
  "the download example goes on": "the examples are programs for Effect 3",
  "an example tells its story": "the examples are programs for Effect 3"
}
