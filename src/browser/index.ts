export * from "../client/exports.js";
export { discover, type JoinOptions, join, VoltClient } from "./client.js";
export type { ClientConfig, TransportOptions, VoltContact } from "./transport.js";
