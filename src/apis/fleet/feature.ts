import { defineFeature } from "../../core/feature.js";
import { adminRoutes } from "./controller/admin-routes.js";
import { Controller } from "./controller/controller.js";
import { enrolmentRoutes, ownersSessionOpener } from "./controller/enrolment-routes.js";
import { followRoute } from "./controller/follow-route.js";
import { keyRoutes } from "./controller/key-routes.js";
import { checkMembers } from "./controller/records.js";
import { ruleRoutes } from "./controller/rule-routes.js";
import { Device } from "./device/device.js";
import { enrolmentTable } from "./device/records.js";
import { needs } from "./parts.js";
import { sharedRoutes } from "./routes.js";
import { sessionRoute } from "./session-route.js";

/** Many nodes and people under one controller. A node can be a controller, a device, both or neither. */
export const fleet = defineFeature({
  needs,
  tables: { refused: { prefixes: ["fleet"], reason: "can carry a fleet's calls, but not control or join one" } },
  async check({ inspection, keys }) {
    await checkMembers(inspection);
    await inspection.readAll(enrolmentTable(keys));
  },
  async open(parts) {
    const controller = new Controller(parts);
    const device = new Device(parts);
    // Before the port opens, so that a restored controller never serves a device that it has forgotten retiring.
    await controller.restores.checkAtStart();
    return {
      routes: [
        ...adminRoutes(controller),
        ...keyRoutes(controller),
        ...ruleRoutes(controller),
        ...enrolmentRoutes(controller),
        ...controller.pushes.routes(),
        followRoute(controller),
        ...sharedRoutes(parts, controller, device),
        sessionRoute(parts, [device.visitors.open, ownersSessionOpener(controller)]),
      ],
      start() {
        controller.start();
        return device.start();
      },
    };
  },
});
