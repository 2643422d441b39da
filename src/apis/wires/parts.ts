import type { Logger } from "pino";
import type { JsonSchemas } from "../../base/json/schemas.js";
import type { Limits } from "../../base/limits.js";
import type { BackgroundAuthorization } from "../../core/jobs/authorization.js";
import type { ResourceParts } from "../../core/resources/routes.js";
import type { WireFeeds } from "./feeds.js";
import type { WireLogs } from "./log/logs.js";
import type { Retention } from "./log/retention.js";
import type { WireOpener } from "./opening.js";

/** What the calls on wires share. */
export interface WireParts extends ResourceParts {
  readonly mandates: BackgroundAuthorization;
  readonly opener: WireOpener;
  readonly feeds: WireFeeds;
  readonly logs: WireLogs;
  readonly retention: Retention;
  readonly schemas: JsonSchemas;
  readonly limits: Limits;
  readonly log: Logger;
}
