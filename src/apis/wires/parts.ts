import type { JsonSchemas } from "../../base/json/schemas.js";
import { commonNeeds, type Needs } from "../../core/feature.js";
import type { WireFeeds } from "./feeds.js";
import type { WireLogs } from "./log/logs.js";
import type { Retention } from "./log/retention.js";
import type { WireOpener } from "./opener.js";

export const needs = [
  ...commonNeeds,
  "ownerId",
  "authorization",
  "quotas",
  "encryption",
  "peers",
  "pool",
  "dispatcher",
  "changed",
  "secretReader",
] as const;

/** What the calls on wires share. */
export interface WireParts extends Needs<typeof needs> {
  readonly opener: WireOpener;
  readonly feeds: WireFeeds;
  readonly logs: WireLogs;
  readonly retention: Retention;
  readonly schemas: JsonSchemas;
}
