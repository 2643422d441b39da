import { commonNeeds, type Needs } from "../../core/feature.js";

export const needs = [
  ...commonNeeds,
  "sessions",
  "authenticator",
  "authority",
  "addresses",
  "connections",
  "pager",
] as const;

export type ServiceParts = Needs<typeof needs>;
