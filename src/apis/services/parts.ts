import type { Needs } from "../../core/feature.js";

export const needs = [
  "store",
  "tree",
  "policy",
  "editor",
  "sessions",
  "authenticator",
  "authority",
  "addresses",
  "connections",
  "pager",
  "limits",
  "log",
  "now",
] as const;

export type ServiceParts = Needs<typeof needs>;
