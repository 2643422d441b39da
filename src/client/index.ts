export { type ClientOptions, VoltClient } from "./client.js";
export type { ClientConfig, RelayContact, VoltContact } from "./config.js";
export * from "./exports.js";
export { fleetOf } from "./fleet.js";
export { type FleetEvent, type FleetQueryOptions, queryFleet } from "./fleet-query.js";
export { formatInvitation, type Invitation, openInvitation } from "./invitation.js";
export { type Joined, type JoinOptions, join } from "./join.js";
export { type LoginOptions, login } from "./login.js";
