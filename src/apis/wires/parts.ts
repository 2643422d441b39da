import type { Logger } from "pino";
import type { JsonSchemas } from "../../base/json/schemas.js";
import type { Limits } from "../../base/limits.js";
import type { Mandates } from "../../core/jobs/authorization.js";
import type { ResourceParts } from "../../core/resources/routes.js";
import type { Feeds } from "./feeds.js";
import type { Logs } from "./log/logs.js";
import type { Retention } from "./log/retention.js";
import type { Opener } from "./opening.js";

/** What the calls on wires share. */
export interface WireParts extends ResourceParts {
  readonly mandates: Mandates;
  readonly opener: Opener;
  readonly feeds: Feeds;
  readonly logs: Logs;
  readonly retention: Retention;
  readonly schemas: JsonSchemas;
  readonly limits: Limits;
  readonly log: Logger;
}
