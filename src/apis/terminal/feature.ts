import { defineFeature } from "../../core/feature.js";
import { needs, terminalRoute } from "./route.js";

/** Programs that callers run on the node's machine. */
export const terminal = defineFeature({ needs, open: (parts) => ({ routes: [terminalRoute(parts)] }) });
