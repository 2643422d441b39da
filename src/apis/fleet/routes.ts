import { withTimeout } from "../../base/async/abort.js";
import { Code, hasCode, messageOf, permissionDenied, unavailable } from "../../base/errors.js";
import { checkName } from "../../base/names.js";
import { FleetAPI } from "../../gen/voltmesh/v1/fleet_api_pb.js";
import { type Call, type Caller, type Route, unary } from "../../rpc/route.js";
import type { CallOptions, ServiceClient } from "../../rpc/service-client.js";
import type { Controller } from "./controller/controller.js";
import { FleetQueries } from "./controller/queries.js";
import { findFleet } from "./controller/records.js";
import type { Device } from "./device/device.js";
import type { FleetParts } from "./parts.js";

const session = { access: "session" } as const;
const controllerWaitMs = 10_000;

/** The methods that a controller and a device both answer, and those with which an owner joins and leaves. */
export function sharedRoutes(parts: FleetParts, controller: Controller, device: Device): Route[] {
  const { store, policy, limits } = parts;
  const queries = new FleetQueries(controller);

  /** The controller's API, if this is a device's owner asking. The controller then sees the device as its caller. */
  function upstream({
    caller,
    signal,
  }: Call): { api: ServiceClient<typeof FleetAPI>; options: CallOptions } | undefined {
    if (findFleet(store) || !device.link) return undefined;
    requireOwner(caller);
    const options = { signal: withTimeout(signal, controllerWaitMs) };
    return { api: device.link.session().service(FleetAPI), options };
  }

  return [
    unary(FleetAPI.method.listFleetMembers, session, ({ ownFleetOnly }, call) => {
      const above = ownFleetOnly ? undefined : upstream(call);
      return above
        ? above.api.listFleetMembers({}, above.options).catch(asUpstreamError)
        : queries.members(call.caller);
    }),

    unary(FleetAPI.method.locateFleetDevices, session, (request, call) => {
      const above = upstream(call);
      return above
        ? above.api.locateFleetDevices(request, above.options).catch(asUpstreamError)
        : queries.locate(request, call);
    }),

    // The privilege is checked here, since `status --wait` would otherwise fill the audit log.
    unary(FleetAPI.method.getFleetStatus, session, async ({ refresh }, { caller, signal }) => {
      if (!policy.hasPrivilege(store, caller, "volt:get-status"))
        policy.requirePrivilege(store, caller, "volt:manage-fleet");
      const membership = await device.status();
      return { membership, controller: findFleet(store) && (await queries.status(refresh, signal)) };
    }),

    unary(FleetAPI.method.joinFleet, session, async ({ key, name }, { caller }) => {
      requireOwner(caller);
      await device.join(key, name && checkName("name", name, limits));
      await parts.audit.note(
        "grant",
        caller,
        `gave this node a key to the fleet of ${device.own.enrolment?.controllerId}`,
      );
      return {};
    }),

    unary(FleetAPI.method.leaveFleet, session, async (_, { caller }) => {
      requireOwner(caller);
      return { controllerError: await device.leave(caller) };
    }),
  ];
}

function requireOwner({ isOwner }: Caller): void {
  if (!isOwner)
    throw permissionDenied("only this node's owner may join a fleet, leave it, or act in it as this device");
}

/** The caller must not take the device's trouble with its controller for trouble with its own session. */
function asUpstreamError(error: unknown): never {
  const isOfLink = [Code.Unauthenticated, Code.DeadlineExceeded, Code.Cancelled].some((code) => hasCode(error, code));
  throw isOfLink ? unavailable(`this device cannot ask its controller: ${messageOf(error)}`) : error;
}
