import { defineFeature } from "../../core/feature.js";
import { forwardingRoutes, needs } from "./routes.js";

/** TCP services that the node has exposed. */
export const forwarding = defineFeature({
  needs,
  tables: { refused: { prefixes: ["exposed"], reason: "exposes no ports" } },
  open: (parts) => ({ routes: forwardingRoutes(parts) }),
});
