import { MeshAPI } from "../../../gen/voltmesh/v1/mesh_api_pb.js";
import { type Route, serverStream } from "../../../rpc/route.js";
import { type RegistryAccess, requireRegistryAccess } from "../dids/routes.js";
import { nextRevocation, revocationsFrom } from "./revocations.js";

const batchSize = 1000;

/** Lets the nodes that use this one as their relay follow its revocations. */
export function revocationRoute(parts: RegistryAccess): Route {
  return serverStream(MeshAPI.method.listRevocations, { access: "session" }, async ({ after }, call) => {
    requireRegistryAccess(parts, call.caller);
    // Read first, so that what is revoked meanwhile is sent again rather than missed.
    const sequence = nextRevocation(parts.store);
    const digests: string[] = [];
    for await (const digest of revocationsFrom(parts.store, after))
      if (digests.push(digest) === batchSize) await call.send({ digests: digests.splice(0), sequence: after });
    call.post({ digests, sequence });
  });
}
