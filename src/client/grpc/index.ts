// voltmesh/grpc: stock grpc-js clients and servers, on a node's connections.
export type { RouterOptions as ChannelOptions } from "../routing/router.js";
export { openChannel, type VoltChannel } from "./channel.js";
export { type HostedServer, type HostOptions, hostServer } from "./host.js";
