export * from "../exports.js";
export { discover, type JoinOptions, join, login, VoltClient, withLoginApi } from "./client.js";
export { configForNode } from "./fleet.js";
export type { ClientConfig, RelayContact, TransportOptions, VoltContact } from "./transport.js";
