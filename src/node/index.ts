export { defaultLimits, type Limits } from "../limits.js";
export { startNode, type VoltNode } from "./node.js";
export type { NodeSettings } from "./settings.js";
