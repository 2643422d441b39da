import { invalid } from "../../base/errors.js";
import { AdminAPI } from "../../gen/voltmesh/v1/admin_api_pb.js";
import { type Route, serverStream } from "../../rpc/route.js";
import type { Core } from "../core.js";
import { auditEvents } from "./audit.js";

export function auditRoutes({ store, audit, identities }: Pick<Core, "store" | "audit" | "identities">): Route[] {
  return [
    serverStream(AdminAPI.method.readAudit, { access: { privilege: "volt:read-audit" } }, async (request, call) => {
      const events = auditEvents.filter((event) => !request.event || event === request.event);
      if (events.length === 0) throw invalid("event", `must be one of ${auditEvents.join(", ")}`);
      let sent = 0;
      for await (const { sequence, timeMs, principal, ...entry } of audit.read(events)) {
        call.signal.throwIfAborted();
        if (timeMs < request.since || (request.actor && ![principal, entry.sessionId].includes(request.actor)))
          continue;
        const actorName = identities.find(store, principal)?.name;
        await call.send({ ...entry, sequence: BigInt(sequence), time: BigInt(timeMs), actor: principal, actorName });
        if (++sent === request.limit) return;
      }
    }),
  ];
}
