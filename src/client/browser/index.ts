export * from "../exports.js";
export { discover, type JoinOptions, join, login, VoltClient, withLoginApi } from "./client.js";
export type { ClientConfig, TransportOptions, VoltContact } from "./transport.js";
