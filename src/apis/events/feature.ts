import { defineFeature } from "../../core/feature.js";
import { Events, needs } from "./events.js";

/** The events on Connect streams. That call is the relay's, so there is no route here. */
export const events = defineFeature({
  needs,
  open(parts) {
    new Events(parts);
    return { routes: [] };
  },
});
