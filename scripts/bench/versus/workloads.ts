import type { Workload } from "./workload.js";

/** Each is loaded only by the processes that run it. */
export const workloads: Record<string, () => Promise<Workload>> = {
  live: async () => (await import("./wires.js")).live,
  fanOut: async () => (await import("./fan-out.js")).fanOut,
  stored: async () => (await import("./wires.js")).stored,
  reads: async () => (await import("./calls.js")).reads,
  writes: async () => (await import("./calls.js")).writes,
  proxied: async () => (await import("./services.js")).proxied,
  unproxied: async () => (await import("./services.js")).unproxied,
  file: async () => (await import("./transfers.js")).file,
  relayed: async () => (await import("./transfers.js")).relayed,
  firstSync: async () => (await import("./folders.js")).firstSync,
  firstCopy: async () => (await import("./folders.js")).firstCopy,
  insertion: async () => (await import("./folders.js")).insertion,
  oneEdit: async () => (await import("./folders.js")).oneEdit,
  idlePass: async () => (await import("./folders.js")).idlePass,
  editing: async () => (await import("./editing.js")).editing,
  sql: async () => (await import("./sql.js")).sql,
  sqlMemory: async () => (await import("./sql.js")).sqlMemory,
  aggregate: async () => (await import("./sql.js")).aggregate,
  endless: async () => (await import("./sql.js")).endless,
  growth: async () => (await import("./scale.js")).growth,
  footprint: async () => (await import("./scale.js")).footprint,
  fleet: async () => (await import("./fleet.js")).fleet,
  devices: async () => (await import("./devices.js")).devices,
  relayedDevices: async () => (await import("./devices.js")).relayedDevices,
};
