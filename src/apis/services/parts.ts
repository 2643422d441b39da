import { commonNeeds, type Needs } from "../../core/feature.js";

export const needs = [
  ...commonNeeds,
  "sessions",
  "authenticator",
  "authority",
  "addresses",
  "connections",
  "pager",
  "nodeId",
  "dispatcher",
  "derivedKeys",
  "changed",
] as const;

export type ServiceParts = Needs<typeof needs>;
