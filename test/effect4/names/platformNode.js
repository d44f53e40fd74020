import * as Client from "@effect/platform-node/NodeHttpClient"

export const NodeHttpClient = {
  ...Client,
  layer: Client.layerNodeHttp,
  layerUndiciWithoutDispatcher: Client.layerUndiciNoDispatcher
}
